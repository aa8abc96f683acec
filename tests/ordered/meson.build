ordered = executable('ordered', wall_clock_source,
  'harness/model.c', 'harness/ordered.c', '../host/harness/tasks.c', '../host/harness/tracer.c',
  'copies_test.c', 'lock_next_test.c', 'phantoms_test.c', 'queue_test.c', 'ranges_test.c',
  'room_test.c', 'tree_test.c', 'txn_scan_test.c',
  c_args: '-DSANITIZED=@0@'.format(sanitized.to_int()),
  include_directories: [
    include_directories('../cache', '../host', '../release'), field_include, private_include,
  ],
  link_with: [cache_support, field_support, unpacked],
  dependencies: [test_support_dep, vershm_dep],
)

test('ordered', ordered,
  args: ['--tap=/dev/stdout', '--jobs', '2'],
  protocol: 'tap',
  suite: 'ordered',
  timeout: 300,
)
test('ordered-long', ordered,
  args: ['--tap=/dev/stdout', '--jobs', '2'],
  env: {'VERSHM_SOAK': '1'},
  protocol: 'tap',
  suite: 'soak',
  timeout: 3600,
)
