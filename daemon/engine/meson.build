engine_sources = store_sources + files(
  'audit.c', 'engine.c', 'inspect.c',
  'background/bins.c', 'background/clean_run.c', 'background/cleaner.c', 'background/drain.c',
  'background/freeze.c', 'background/prefetcher.c', 'background/purge.c',
  'base/arena.c', 'base/range_lock.c', 'base/range_set.c',
  'client/confirm.c', 'client/life.c', 'client/listing.c',
  'devices/change.c', 'devices/newcomer.c',
  'durability/flusher.c', 'durability/record.c',
  'eviction/arc.c', 'eviction/eviction.c', 'eviction/ghosts.c', 'eviction/lru.c',
  'eviction/s3fifo.c',
  'map/audit.c', 'map/block_map.c', 'map/index.c', 'map/pool.c', 'map/queue.c',
  'op/op.c',
  'path/dispatch.c', 'path/extents.c', 'path/install.c', 'path/load.c', 'path/read.c',
  'path/readahead.c', 'path/write.c', 'path/write_around.c',
  'ram/ram.c', 'ram/read_buffer.c',
  'recovery/checkpoint.c', 'recovery/recover.c', 'recovery/verify.c',
  'schedule/io_queue.c', 'schedule/pacing.c',
  'space/admission.c', 'space/limits.c', 'space/overdraft.c', 'space/placement.c',
  'space/space.c', 'space/throttle.c')
engine_needs = [device_dep, judy, libm, xxhash]
engine_dep = declare_dependency(dependencies: engine_needs,
  link_with: static_library('engine', engine_sources, dependencies: engine_needs))
