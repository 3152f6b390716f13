service_needs = [control_dep, disk_dep, frontend_dep, policy_dep]
service_dep = declare_dependency(dependencies: service_needs,
  link_with: static_library('service',
    'device_size.c', 'devices.c', 'epochs.c', 'reload.c', 'run.c', 'runtime.c', 'service.c', 'start.c',
    'guests.c', 'preflight.c', 'status.c', 'stop.c', 'calls/amend.c',
    'calls/calls.c', 'calls/freeze.c', 'calls/hotset.c', 'calls/recover.c',
    'calls/release.c', 'calls/sizing_curve.c', 'export/disk.c', 'export/export.c',
    'export/exports.c', 'export/history.c', 'export/hold.c', 'export/lifecycle.c',
    'export/growth.c', 'calls/resize.c',
    'export/plan.c', 'export/suspension.c', 'restart/note.c', 'restart/probe.c',
    'restart/program.c', 'restart/restart.c',
    dependencies: service_needs))
