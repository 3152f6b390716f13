disk_needs = [blkid, config_dep, engine_dep, jansson, real_device_dep]
# These know only the loop and the engine, so the crash sweep builds them too.
guard_sources = files('evidence/stamp.c', 'evidence/witness.c', 'watch/guard.c')
disk_dep = declare_dependency(dependencies: disk_needs,
  link_with: static_library('disk', guard_sources, 'image_format.c', 'locks.c', 'recovery.c',
    'backing/backing.c', 'backing/nbd.c', 'backing/qcow2.c', 'backing/raw.c',
    'binding/binding.c', 'binding/grow.c', 'binding/open.c',
    'binding/publish.c', 'binding/steps.c',
    'cache/blank.c', 'cache/cache.c', 'cache/cache_device.c', 'cache/cache_mount.c',
    'cache/mounts.c', 'cache/reserve.c',
    'evidence/claim.c', 'evidence/confirm.c', 'evidence/file_state.c', 'evidence/file_system_id.c',
    'evidence/identity.c', 'evidence/verdict.c',
    'qcow2/chain.c', 'qcow2/server.c', 'qcow2/tools.c', 'watch/watch.c',
    dependencies: disk_needs))
