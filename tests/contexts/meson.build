contexts = executable('contexts',
  'harness/contexts.c', '../host/harness/player.c', '../host/harness/tasks.c',
  '../host/harness/tracer.c',
  'calls_test.c', 'deadlock_test.c', 'keeper_test.c', 'life_test.c', 'pending_test.c',
  'process_test.c', 'provisional_test.c', 'waking_test.c',
  c_args: [
    '-DHEADER_PATH="@0@"'.format(meson.project_source_root() / 'include/vershm.h'),
    '-DSANITIZED=@0@'.format((get_option('b_sanitize') != 'none').to_int()),
  ],
  include_directories: [field_include, include_directories('../host')],
  link_with: field_support,
  dependencies: [test_support_dep, vershm_dep],
)

# Most of these tests sleep, so several run side by side. A cancellation leaves AddressSanitizer's
# marks on the stack, unless it keeps its frames apart.
args = ['--tap=/dev/stdout', '--jobs', '4']
env = {'ASAN_OPTIONS': 'detect_stack_use_after_return=1'}

# The sanitizers run only the next, which is the same tests with more of the library's code.
if get_option('b_sanitize') == 'none'
  test('contexts', contexts, args: args, protocol: 'tap', suite: 'contexts', timeout: 300)
endif

# There a keeper holds each context's witness.
test('contexts on overlayfs', on_filesystem,
  args: ['overlayfs', contexts, args],
  env: env,
  protocol: 'tap',
  suite: ['contexts', 'overlayfs'],
  timeout: 300,
)
test('contexts under faults on overlayfs', on_filesystem,
  args: ['overlayfs', faults, '--tap=-', '--filter', 'faults/*_contexts'],
  protocol: 'tap',
  suite: ['contexts', 'overlayfs'],
  timeout: 300,
)
