engine_sources = store_sources + files(
  'audit.c', 'engine.c', 'hooks.c', 'inspect.c',
  'background/bins.c', 'background/clean_run.c', 'background/cleaner.c', 'background/demoter.c',
  'background/drain.c', 'background/freeze.c', 'background/prefetcher.c', 'background/purge.c',
  'base/arena.c', 'base/range_lock.c', 'base/range_set.c',
  'client/confirm.c', 'client/life.c', 'client/listing.c', 'client/plan.c',
  'core/barrier.c', 'core/cache.c', 'core/client.c',
  'devices/change.c', 'devices/newcomer.c',
  'durability/flusher.c', 'durability/journal.c', 'durability/snapshot.c',
  'eviction/arc.c', 'eviction/eviction.c', 'eviction/ghosts.c', 'eviction/lru.c',
  'eviction/s3fifo.c',
  'limits/budget.c', 'limits/limits.c',
  'map/audit.c', 'map/block_map.c', 'map/index.c', 'map/pool.c', 'map/queue.c',
  'op/buffer.c', 'op/io.c', 'op/locks.c', 'op/op.c', 'op/piece.c',
  'path/discard.c', 'path/dispatch.c', 'path/extents.c', 'path/flush.c', 'path/install.c',
  'path/load.c', 'path/read.c', 'path/readahead.c', 'path/write.c', 'path/write_around.c',
  'ram/ram.c', 'ram/read_buffer.c',
  'recovery/recover.c', 'recovery/verify.c', 'recovery/warm_list.c',
  'schedule/io_queue.c', 'schedule/pacing.c', 'schedule/port.c',
  'space/admission.c', 'space/line.c', 'space/overdraft.c', 'space/placement.c', 'space/reserve.c',
  'space/throttle.c')
engine_needs = [device_dep, judy, libm, xxhash]
engine_dep = declare_dependency(dependencies: engine_needs,
  link_with: static_library('engine', engine_sources, dependencies: engine_needs))
