# The folders mirror the source. A test is one line: its path without ".c", and what it links.
# Each program is built as tests/unit/test-NAME, so no two files may share a name.
unit_tests = {
  'device/file_device': [disk_dep, declare_dependency(link_args: '-Wl,--wrap=fstatfs64')],
  'device/lost_writes': rig_dep,

  'disk/identity': disk_dep,
  'disk/stamp': disk_dep,
  'disk/verdict': disk_dep,

  'engine/attach': rig_dep,
  'engine/bit_tree': engine_dep,
  'engine/block_map': engine_dep,
  'engine/bursts': engine_dep,
  'engine/bypass': rig_dep,
  'engine/defragment': rig_dep,
  'engine/engine': rig_dep,
  'engine/faults': rig_dep,
  'engine/freeze': rig_dep,
  'engine/index': engine_dep,
  'engine/io_queue': engine_dep,
  'engine/latency': rig_dep,
  'engine/mirror': rig_dep,
  'engine/migrate': rig_dep,
  'engine/pool': engine_dep,
  'engine/queue': engine_dep,
  'engine/random_ops': rig_dep,
  'engine/range_lock': engine_dep,
  'engine/readahead': rig_dep,
  'engine/read_only': rig_dep,
  'engine/resize': rig_dep,
  'engine/saved_index': rig_dep,
  'engine/scans': rig_dep,
  'engine/stalls': rig_dep,
  'engine/sweeps': rig_dep,
  'engine/trim': rig_dep,

  'frontend/guests': frontend_dep,

  'policy/lmst': policy_dep,
  'policy/schemes': policy_dep,
  'policy/solver': policy_dep,
  'policy/wear': [policy_dep, rig_dep],

  'store/format': engine_dep,
  'store/journal_damage': rig_dep,
}

cmocka = dependency('cmocka')
foreach path, needs : unit_tests
  name = path.split('/')[-1]
  program = executable('test-' + name, path + '.c', dependencies: [cmocka, libm, needs])
  test(name, program, suite: 'unit', timeout: 300, env: unperturbed)
endforeach
