engine_sources = store_sources + files(
  'admission.c', 'arena.c', 'around.c', 'audit.c', 'bins.c', 'bypass.c', 'census.c',
  'clean_run.c', 'cleaner.c', 'client.c', 'confirm.c', 'devices.c', 'dispatch.c', 'drain.c',
  'engine.c', 'extents.c', 'flush.c', 'freeze.c', 'index.c', 'inspect.c', 'install.c',
  'io_queue.c', 'journal.c', 'limits.c', 'load.c', 'moves.c', 'newcomer.c', 'op.c', 'overdraft.c',
  'placement.c', 'ram.c', 'range_lock.c', 'range_set.c', 'read.c', 'record.c', 'recover.c',
  'slot_pool.c', 'space.c', 'sweep.c', 'throttle.c', 'verify.c', 'waiting_room.c', 'warmer.c',
  'write.c',
  'eviction/arc.c', 'eviction/eviction.c', 'eviction/ghosts.c', 'eviction/lru.c',
  'eviction/s3fifo.c')
engine_needs = [device_dep, judy, libm, xxhash]
engine_dep = declare_dependency(dependencies: engine_needs,
  link_with: static_library('engine', engine_sources, dependencies: engine_needs))
