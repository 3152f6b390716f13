common_lib = static_library('common',
  'child.c', 'choices.c', 'error.c', 'inherited.c', 'log.c', 'memory.c', 'notify.c', 'paths.c',
  'progress.c', 'seen.c', 'tcp.c', 'units.c', 'unix_socket.c',
  'plan/disk_speed.c', 'plan/pattern.c', 'plan/plan.c',
  include_directories: includes, dependencies: [threads, libm])
common_dep = declare_dependency(link_with: common_lib, include_directories: includes,
  dependencies: threads)
