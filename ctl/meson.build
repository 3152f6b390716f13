nbdcachectl = executable('nbdcachectl',
  'admin.c', 'analyze.c', 'check.c', 'daemon_call.c', 'explain.c', 'main.c', 'metrics.c', 'offline.c',
  'output.c', 'progress.c', 'record.c', 'recover.c', 'replay.c', 'status.c',
  'simulate/figures.c', 'simulate/model_disk.c', 'simulate/simulate.c', 'simulate/simulation.c',
  'trace/cells.c', 'trace/formats.c', 'trace/input.c', 'trace/trace.c',
  dependencies: [control_dep, disk_dep, dependency('libzstd'), dependency('zlib')], install: true)
