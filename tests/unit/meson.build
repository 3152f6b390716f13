cmocka = dependency('cmocka')
foreach name : ['attach', 'engine', 'faults', 'freeze', 'journal_damage',
  'latency', 'lost_writes', 'random_ops', 'schemes', 'solver',
    'stalls', 'sweeps']
  program = executable('test-' + name, name + '.c', dependencies: [cmocka, policy_dep, rig_dep])
  test(name, program, suite: 'unit', timeout: 300, env: unperturbed)
endforeach
test('identity', executable('test-identity', 'identity.c', dependencies: [cmocka, disk_dep]),
  suite: 'unit')
test('file_device', executable('test-file_device', 'file_device.c',
  dependencies: [cmocka, disk_dep], link_args: '-Wl,--wrap=fstatfs64'),
  suite: 'unit', timeout: 300)
