# A sanitizer spoils some of the tests, which then skip.
ballast = shared_module('ballast', 'harness/ballast.c', override_options: ['b_sanitize=none'])
host_args = [
  '-DBALLAST_PATH="@0@"'.format(ballast.full_path()),
  '-DSANITIZED=@0@'.format(sanitized.to_int()),
]

# Always on the shared library, of which some tests load a copy.
host = executable('host',
  'harness/copy.c', 'harness/crowd.c', 'harness/player.c', 'harness/tasks.c', 'harness/tracer.c',
  'address_space_test.c', 'backup_path_test.c', 'cancel_test.c', 'copies_test.c', 'crowd_test.c',
  'ended_test.c', 'fork_handlers_test.c', 'fork_race_test.c', 'get_many_test.c', 'give_back_test.c',
  'lock_any_test.c', 'paths_test.c', 'raw_fork_test.c', 'rcu_test.c', 'slow_commit_test.c',
  'static_tls_test.c', 'streams_test.c', 'time_namespaces_test.c', 'victim_test.c',
  c_args: host_args,
  include_directories: include_directories('../field'),
  link_with: [field_support, vershm_shared],
  dependencies: [test_support_dep, dependency('liburcu-bp'), cc.find_library('dl', required: false)],
)

# Most of these tests sleep, so several run side by side. With --tap=-, Criterion would drop what a
# failing child prints. Waiters cost time for as long as they wait, so only two crowds run at once.
foreach name : [
  'address_space', 'backup_path', 'cancel', 'copies', 'crowd', 'ended', 'fork_handlers',
  'fork_race', 'get_many', 'give_back', 'lock_any', 'paths', 'raw_fork', 'rcu', 'slow_commit',
  'static_tls', 'streams', 'time_namespaces', 'victim',
]
  args = ['--tap=/dev/stdout', '--jobs', name == 'crowd' ? '2' : '4', '--filter', name + '/*']
  # A cancellation leaves AddressSanitizer's marks on the stack, unless it keeps its frames apart.
  env = name == 'cancel' ? {'ASAN_OPTIONS': 'detect_stack_use_after_return=1'} : {}
  # A crowd runs alone: a waiter that other tests' load stalls for 100 ms loses its turn.
  test(name, host,
    args: args, env: env, depends: ballast, protocol: 'tap', suite: 'host',
    timeout: name == 'crowd' ? 1200 : 300,
    is_parallel: name != 'crowd', priority: name == 'crowd' ? alone_first : 0,
  )
  if name in ['address_space', 'cancel', 'crowd', 'ended', 'fork_race', 'streams']
    test(name + '-long', host,
      args: args, protocol: 'tap', env: {'VERSHM_SOAK': '1'}, suite: 'soak', timeout: 3600,
    )
  endif
endforeach

# In the suite that no sanitized build runs: the point is a library built without one.
foreach compiler : ['gcc', 'clang']
  test('tsan_client-' + compiler, find_program('tsan_client.sh'),
    args: [compiler, vershm_shared],
    suite: 'release',
    timeout: 120,
  )
endforeach
