# The test build makes these calls through harness/world.c, so that a run replays and costs little.
# With 64-bit offsets asked for by name, the headers would rename mmap again.
world_args = ['-U_FILE_OFFSET_BITS']
foreach name : ['clock_gettime', 'clock_nanosleep', 'syscall', 'getrandom',
                'mmap', 'munmap', 'madvise', 'fsync', 'fdatasync', 'msync',
                'fallocate', 'renameat2', 'unlink']
  world_args += '-D@0@=world_@0@'.format(name)
endforeach

# With a hook at each step the code is large, and optimising it further takes longer than it saves.
stepped_args = sanitized ? ['-O0'] : ['-O1', '-Dflatten=']

vershm_stepped = static_library('vershm_stepped', vershm_sources,
  c_args: vershm_args + world_args + stepped_args + ['-DVERSHM_TEST_BUILD', '-DVERSHM_ONE_UNIT'],
  override_options: ['unity=on', 'unity_size=100'],
  include_directories: [public_include, private_include],
  dependencies: vershm_deps + xxhash_dep,
)

test_steps = executable('test_steps',
  'harness/world.c', 'harness/puppet.c', 'harness/history.c', 'harness/order.c', 'harness/calls.c',
  'harness/calls_txn.c', 'harness/calls_backup.c', 'harness/sight.c', 'harness/stage.c',
  'harness/programs.c', 'harness/sweep.c', 'harness/record.c', 'harness/peek.c',
  'harness/scheduler.c',
  'harness/calls_range.c', 'harness/tree.c',
  'sweep_tree.c', 'sweep_tree_space.c', 'sweep_ranges.c', 'schedules_ordered.c',
  'sweep_records.c', 'sweep_space.c', 'sweep_transactions.c', 'sweep_recovery.c',
  'sweep_expiry.c', 'sweep_eviction.c', 'sweep_packing.c', 'sweep_full_index.c', 'conversion.c',
  'sweep_contexts.c', 'schedules.c', 'wakeups.c',
  c_args: '-DVERSHM_TEST_BUILD',
  include_directories: private_include,
  link_with: vershm_stepped,
  dependencies: [test_support_dep, xxhash_dep] + vershm_deps,
)

# The puppets, which make the calls, are killed in the end. So a search for leaks would miss theirs.
test('steps', test_steps, suite: 'steps', timeout: 600,
  env: {'VERSHM_EFFORT': sanitized ? 'glance' : 'short', 'ASAN_OPTIONS': 'detect_leaks=0'},
)
test('steps_long', test_steps, suite: 'soak', timeout: 7200, env: {'VERSHM_EFFORT': 'long'})
test('release_has_no_hook', find_program('no_hook.sh'), suite: 'steps',
  args: [vershm_stepped, vershm_shared, vershm_libraries.get_static_lib()],
)
