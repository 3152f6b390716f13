executable('bench-scale', 'scale.c', dependencies: [control_dep, policy_dep])
shared_module('seeking-disk', 'seeking-disk.c', name_prefix: '', dependencies: nbdkit,
  override_options: ['b_sanitize=none'])
