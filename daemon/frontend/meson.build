frontend_needs = [config_dep, disk_dep, engine_dep, jansson, real_device_dep]
frontend_dep = declare_dependency(dependencies: frontend_needs,
  link_with: static_library('frontend',
    'connections.c', 'frontend.c', 'listener.c', 'writers.c',
    'direct/buffers.c', 'direct/bytes.c', 'direct/conversation.c', 'direct/direct.c',
    'direct/guests.c', 'direct/handshake.c', 'direct/replies.c', 'direct/requests.c',
    'direct/saved.c',
    'nbdkit/channel.c', 'nbdkit/hatch.c', 'nbdkit/nbdkit.c', 'nbdkit/orphans.c',
    'nbdkit/peer.c', 'nbdkit/programs.c',
    'nbdkit/session.c', 'nbdkit/supervisor.c',
    c_args: '-DNBDCACHE_PLUGIN_DIR="@0@"'.format(plugin_dir), dependencies: frontend_needs))
