executable('bench-scale', 'scale.c', dependencies: [control_dep, policy_dep])
