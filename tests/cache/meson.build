cache_support = static_library('cache_support', 'harness/cache.c',
  include_directories: private_include,
  dependencies: test_support_dep.partial_dependency(compile_args: true, includes: true),
)

cache = executable('cache', wall_clock_source,
  'eviction_backup.c', 'eviction_choice.c', 'eviction_limits.c', 'eviction_room.c', 'expiry.c',
  'expiry_copies.c', 'expiry_load.c', 'expiry_txn.c', 'full_index.c', 'missing_keys.c', 'mixes.c',
  'prefix.c', 'reclaiming.c', 'trim.c',
  c_args: api_args,
  include_directories: [include_directories('../api'), private_include],
  link_with: [cache_support, api_fixtures],
  dependencies: [test_support_dep, vershm_dep, xxhash_dep, cc.find_library('m', required: false)],
)

# These use the helpers of the field and host tests, whose names clash with those of the API's.
cache_field = executable('cache_field', wall_clock_source,
  '../host/harness/tasks.c', '../host/harness/tracer.c',
  'full_tmpfs.c', 'idle_clients.c', 'private.c', 'waiters.c',
  include_directories: [include_directories('../host'), field_include],
  link_with: [cache_support, field_support],
  dependencies: [test_support_dep, vershm_dep],
)

# A program of its own, because its wall clock interrupts the calls that read it.
mid_call = executable('mid_call', 'mid_call.c',
  c_args: api_args,
  include_directories: include_directories('../api'),
  link_with: api_fixtures,
  dependencies: [test_support_dep, vershm_dep],
)

cache_tests = {
  'eviction': [cache, 'eviction*/*'],
  'expiry': [cache, 'expiry*/*'],
  'mid_call': [mid_call, '*'],
  'missing_keys': [cache, 'missing_keys/*'],
  'mixes': [cache, 'mixes/*'],
  'prefix': [cache, 'prefix/*'],
  'reclaiming': [cache, 'reclaiming/*'],
  'trim': [cache, 'trim/*'],
  'cache_field': [cache_field, '*'],
}
foreach name, run : cache_tests
  test(name, run[0],
    args: ['--tap=/dev/stdout', '--filter', run[1]],
    protocol: 'tap',
    suite: 'cache',
    timeout: 300,
  )
endforeach
test('mixes-long', cache,
  args: ['--filter', 'mixes/*'],
  env: {'VERSHM_SOAK': '1'},
  suite: 'soak',
  timeout: 3600,
)
