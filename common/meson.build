common_lib = static_library('common',
  'error.c', 'log.c', 'memory.c', 'plan.c', 'unix_socket.c',
  include_directories: includes, dependencies: threads, pic: true)
common_dep = declare_dependency(link_with: common_lib, include_directories: includes,
  dependencies: threads)
