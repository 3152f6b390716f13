executable('without-uring', 'without_uring.c')
executable('confined', 'confined.c', '../../plugin/confine.c', '../../common/unix_socket.c',
  include_directories: includes, dependencies: libseccomp, override_options: ['b_sanitize=none'])
