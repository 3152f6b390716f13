disk_needs = [blkid, config_dep, engine_dep, real_device_dep]
# These know only the loop and the engine, so the crash sweep builds them too.
guard_sources = files('guard.c', 'stamp.c', 'witness.c')
disk_dep = declare_dependency(dependencies: disk_needs,
  link_with: static_library('disk', guard_sources,
    'backing.c', 'binding.c', 'binding_open.c', 'binding_publish.c', 'binding_steps.c', 'blank.c',
    'cache.c', 'cache_device.c', 'cache_mount.c', 'claim.c', 'confirm.c', 'file_state.c',
    'file_system_id.c', 'identity.c', 'locks.c', 'mounts.c', 'recovery.c', 'reserve.c', 'verdict.c',
    'watch.c',
    dependencies: disk_needs))
