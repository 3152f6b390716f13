control_needs = [frontend_dep, jansson, dependency('libmicrohttpd')]
control_dep = declare_dependency(dependencies: control_needs,
  link_with: static_library('control',
    'describe.c', 'describe_recovery.c',
    'http.c', 'metrics.c', 'plan_input.c', 'protocol.c', 'server.c',
    dependencies: control_needs))
