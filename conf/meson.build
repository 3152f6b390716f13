data_dir = get_option('datadir')
install_data('alerts.yml', 'nbdcache.conf', install_dir: data_dir / 'doc/nbdcache/examples')
foreach program : ['nbdcachectl', 'nbdcached']
  install_data('completion.bash', rename: program,
    install_dir: data_dir / 'bash-completion/completions')
endforeach
foreach unit : ['nbdcache.service', 'nbdcache-volumes@.service']
  configure_file(input: unit + '.in', output: unit,
    configuration: {'bindir': get_option('prefix') / get_option('bindir')},
    install_dir: get_option('unit_dir'))
endforeach
