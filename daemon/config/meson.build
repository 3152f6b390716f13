config_needs = [jansson, libconfig, policy_dep, xxhash]
config_dep = declare_dependency(dependencies: config_needs,
  link_with: static_library('config',
    'added.c', 'changes.c', 'check.c', 'check_tcp.c', 'config.c', 'keys.c', 'load.c', 'options.c', 'snapshot.c',
    'source.c', 'text_file.c', 'values.c',
    dependencies: config_needs))
