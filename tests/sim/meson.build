rig_sources = files('rig.c', 'sim_disk.c')
rig_dep = declare_dependency(include_directories: include_directories('.'),
  dependencies: engine_dep,
  link_with: static_library('rig', rig_sources, dependencies: engine_dep))

if get_option('fuzz')
  subdir_done()
endif

# The engine's and the guard's own sources once more, with rules that the sweep can break.
guard_sources = files('../../daemon/disk/watch/guard.c', '../../daemon/disk/evidence/stamp.c',
  '../../daemon/disk/evidence/witness.c')
crash_sweep = executable('crash-sweep',
  'checks.c', 'crash_sweep.c', 'events.c', 'faults.c', 'freezes.c', 'growths.c', 'guards.c',
  'guests.c', 'mirrors.c', 'model.c',
  'records.c', 'releases.c', 'resizes.c', 'rot.c', 'scenarios.c', 'servers.c',
  'saved_indexes.c', 'version_1.c',
  'tally.c', 'teeth.c', 'world.c', rig_sources, engine_sources, guard_sources,
  c_args: '-DNBDCACHE_BREAKABLE_RULES', dependencies: engine_needs)
test('crash sweep', crash_sweep, args: ['--points', '20000'], suite: 'sweep', timeout: 600,
  env: unperturbed)
test('crash sweep has teeth', crash_sweep, args: '--teeth', suite: 'teeth', timeout: 600,
  env: unperturbed)
