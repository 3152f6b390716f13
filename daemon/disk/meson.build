disk_needs = [blkid, config_dep, engine_dep, real_device_dep]
disk_dep = declare_dependency(dependencies: disk_needs,
  link_with: static_library('disk',
    'backing.c', 'binding.c', 'blank.c', 'cache.c', 'cache_device.c',
    'cache_mount.c', 'mounts.c', 'claim.c', 'file_system_id.c',
    'identity.c',
    'locks.c', 'verdict.c', dependencies: disk_needs))
