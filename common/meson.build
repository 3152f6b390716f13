common_lib = static_library('common',
  'choices.c', 'error.c', 'log.c', 'memory.c', 'paths.c', 'pattern.c', 'seen.c', 'plan.c', 'units.c', 'unix_socket.c',
  include_directories: includes, dependencies: threads)
common_dep = declare_dependency(link_with: common_lib, include_directories: includes,
  dependencies: threads)
