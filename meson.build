project('vershm', 'c',
  version: '1.0.0',
  meson_version: '>= 1.0',
  default_options: ['c_std=c11', 'warning_level=3', 'buildtype=release', 'b_ndebug=false'],
)

cc = meson.get_compiler('c')
add_project_arguments('-D_GNU_SOURCE', language: 'c')
add_project_arguments(
  cc.get_supported_arguments(
    '-Wconversion', '-Wshadow', '-Wstrict-prototypes', '-Wmissing-prototypes', '-Wformat=2',
    '-Wundef', '-Wvla', '-Wwrite-strings', '-Wimplicit-fallthrough',
  ),
  language: 'c',
)

public_include = include_directories('include')
threads_dep = dependency('threads')

subdir('src')
if get_option('command').allowed()
  subdir('tools')
endif
if get_option('bench').allowed()
  subdir('bench')
endif
if get_option('tests').allowed()
  subdir('tests')
endif
