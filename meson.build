project('nbdcache', 'c',
  version: '0.2.0',
  meson_version: '>=1.0',
  default_options: ['c_std=c11', 'warning_level=2', 'buildtype=debugoptimized'])

cc = meson.get_compiler('c')
add_project_arguments(
  '-D_GNU_SOURCE',
  '-DNBDCACHE_VERSION="@0@"'.format(meson.project_version()),
  '-Wshadow', '-Wstrict-prototypes', '-Wmissing-prototypes', '-Wformat=2', '-Wvla', '-Wundef',
  language: 'c')

if get_option('fuzz')
  add_project_arguments('-fsanitize=fuzzer-no-link', language: 'c')
  add_project_link_arguments('-fsanitize=fuzzer-no-link', language: 'c')
endif

includes = include_directories('.', 'daemon')

blkid = dependency('blkid')
jansson = dependency('jansson')
judy = cc.find_library('Judy', has_headers: 'Judy.h')
libconfig = dependency('libconfig')
libev = cc.find_library('ev', has_headers: 'ev.h')
libm = cc.find_library('m')
libnbd = dependency('libnbd')
libseccomp = dependency('libseccomp')
liburing = dependency('liburing')
threads = dependency('threads')
xxhash = dependency('libxxhash')

if cc.has_function('XXH3_64bits_dispatch', prefix: '#include <xxh_x86dispatch.h>',
                   dependencies: xxhash)
  xxhash = declare_dependency(dependencies: xxhash, compile_args: '-DHAVE_XXH_DISPATCH')
endif

subdir('common')
subdir('plugin')
subdir('daemon')
subdir('ctl')
subdir('conf')
subdir('man')
subdir('tests')
