install_data('nbdcache.conf', install_dir: get_option('datadir') / 'doc' / 'nbdcache' / 'examples')
