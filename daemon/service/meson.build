service_needs = [control_dep, disk_dep, frontend_dep, policy_dep]
service_dep = declare_dependency(dependencies: service_needs,
  link_with: static_library('service',
    'calls.c', 'devices.c', 'epochs.c', 'freeze.c', 'guest.c', 'history.c', 'hold.c', 'hotset.c',
    'notify.c', 'outlook.c', 'recover.c', 'release.c', 'reload.c', 'run.c', 'service.c',
    'start.c', 'status.c', 'stop.c',
    dependencies: service_needs))
