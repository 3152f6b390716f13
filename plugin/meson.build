nbdkit = dependency('nbdkit')
plugin_dir = get_option('prefix') / get_option('libdir') / 'nbdkit' / 'plugins'

# Debian's nbdkit cannot load code that was built with a sanitizer's runtime in mind.
plugin = shared_module('nbdkit-nbdcache-plugin', 'confine.c', 'connection.c', 'door.c', 'keeper.c',
  'link.c', 'order.c', 'origin.c', 'plugin.c', '../common/unix_socket.c',
  name_prefix: '', include_directories: includes, dependencies: [libseccomp, nbdkit, threads],
  gnu_symbol_visibility: 'hidden', override_options: ['b_sanitize=none'],
  c_args: '-fno-sanitize=all', link_args: '-fno-sanitize=all',
  install: true, install_dir: plugin_dir)
