device_lib = static_library('device', 'device.c', 'loop.c', 'resender.c', 'sim_loop.c',
  dependencies: common_dep)
device_dep = declare_dependency(link_with: device_lib, dependencies: common_dep)

real_device_needs = [device_dep, libev, libnbd, liburing]
real_device_dep = declare_dependency(dependencies: real_device_needs,
  link_with: static_library('real_device',
    'change_order.c', 'file.c', 'file_device.c', 'file_discard.c', 'file_rules.c',
    'file_transfer.c', 'real_loop.c', 'remote.c', 'remote_command.c', 'remote_connect.c',
    'transfer_group.c', 'workers.c',
    dependencies: real_device_needs))
