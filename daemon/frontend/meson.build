frontend_needs = [engine_dep, real_device_dep]
frontend_dep = declare_dependency(dependencies: frontend_needs,
  link_with: static_library('frontend', 'listener.c', 'nbdkit.c', 'programs.c', 'rings.c', 'session.c',
    'tether.c', 'writers.c',
    c_args: '-DNBDCACHE_PLUGIN_DIR="@0@"'.format(plugin_dir), dependencies: frontend_needs))
