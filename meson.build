project('vershm', 'c',
  version: '1.0.0',
  meson_version: '>= 1.0',
  default_options: ['c_std=c11', 'warning_level=3', 'buildtype=release', 'b_ndebug=false'],
)

cc = meson.get_compiler('c')
add_project_arguments('-D_GNU_SOURCE', language: 'c')
if meson.is_subproject()
  # The parent's c_std overrides ours.
  add_project_arguments('-std=c11', language: 'c')
endif
add_project_arguments(
  cc.get_supported_arguments(
    '-Wconversion', '-Wshadow', '-Wstrict-prototypes', '-Wmissing-prototypes', '-Wformat=2',
    '-Wundef', '-Wvla', '-Wwrite-strings', '-Wimplicit-fallthrough',
  ),
  language: 'c',
)

public_include = include_directories('include')
threads_dep = dependency('threads')
can_fuzz = cc.get_id() == 'clang' and get_option('b_sanitize').contains('address')

with_command = get_option('command').disable_auto_if(meson.is_subproject()).allowed()
with_tests = get_option('tests').require(with_command, error_message: 'they need the command').allowed()

subdir('src')
if with_command
  subdir('tools')
endif
if get_option('bench').allowed()
  subdir('bench')
endif
if with_tests
  long_suites = ['soak', 'fuzz_soak', 'sanitized_soak']
  add_test_setup('short', exclude_suites: long_suites, is_default: true)
  # Two of these suites compile programs of their own, without a sanitizer. The third repeats on
  # other filesystems what the suite 'overlayfs' runs.
  add_test_setup('sanitized',
    exclude_suites: long_suites + ['release', 'models', 'filesystems', 'bench'],
    env: {'UBSAN_OPTIONS': 'print_stacktrace=1'},
    timeout_multiplier: 3,
  )
  subdir('tests')
endif
if get_option('python') != ''
  subdir('python')
endif
subdir('docs')
