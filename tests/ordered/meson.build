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

# A sanitizer leaves out the measurements, and the tests whose paths others take too.
plain_only = [
  'copies/of_an_unordered_*', 'phantoms/g2_*', 'phantoms/pmp_*', 'queue/old_*',
  'ranges/*_format_1', 'ranges/include_*', 'room/file_stays_*', 'room/no_write_*', 'room/store_*',
  'tree/is_*', 'txn_scan/does_not_*', 'txn_scan/visits_at_most_*',
]
filter = sanitized ? '!(@0@)'.format('|'.join(plain_only)) : '*'

test('ordered', ordered,
  args: ['--tap=/dev/stdout', '--jobs', '2', '--filter', filter],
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
