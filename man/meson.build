scdoc = find_program('scdoc')
foreach page : ['nbdcached.8', 'nbdcachectl.1', 'nbdcache.conf.5', 'nbdkit-nbdcache-plugin.1']
  custom_target(input: page + '.scd', output: page, command: scdoc, feed: true, capture: true,
    install: true, install_dir: get_option('mandir') / 'man' + page.split('.')[-1])
endforeach
