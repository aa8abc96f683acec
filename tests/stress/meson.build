stress = executable('stress',
  'chaos.c', 'checker.c', 'history.c', 'losses.c', 'mixer.c', 'mixer_life.c', 'mixer_txn.c',
  'precedence.c', 'verdict.c', wall_clock_source,
  'mixer_range.c', 'range_history_test.c', 'tree_storm_test.c',
  'cache_storm_test.c', 'checker_test.c', 'halt_test.c', 'history_test.c', 'losses_test.c',
  'storm_test.c',
  c_args: sanitized ? [] : busy_test_args,
  dependencies: [test_support_dep, vershm_dep],
)

# These try the tests' own checker, on histories made by hand.
if not sanitized
  test('checker', stress, args: ['--filter', '@(checker|losses|phantoms)/*'], suite: 'stress', timeout: 300)
endif
# Between them, these three have each mix of calls, and records that last, expire and are evicted.
sanitized_histories = ['--tap=-', '--jobs', '1', '--filter',
  'history/@(calls_with_locks_*|records_without_an_expiry_*|evicted_records_*)',
]
foreach name : ['history', 'halt', 'storm', 'cache_storm']
  args = ['--tap=-', '--jobs', '1', '--filter', name + '/*']
  # A storm runs alone. Other tests' load stalls its audits, and the file then grows by chance.
  alone = name == 'storm'
  test(name, stress,
    args: name == 'history' and sanitized ? sanitized_histories : args,
    protocol: 'tap', suite: 'stress', is_parallel: not alone, timeout: 300,
    priority: alone ? alone_first : 0,
  )
  test(name + '-long', stress,
    args: args, protocol: 'tap', env: {'VERSHM_SOAK': '1'}, suite: 'soak', timeout: 3600,
    is_parallel: not alone,
  )
endforeach

ordered_args = ['--tap=-', '--jobs', '1', '--filter']
ordered_filter = '@(range_history|tree_storm)/*'
test('ordered_stress', stress,
  args: ordered_args + [sanitized ? 'range_history/*_and_locks_*' : ordered_filter],
  protocol: 'tap', suite: 'stress', timeout: 600,
)
test('ordered_stress-long', stress,
  args: ordered_args + [ordered_filter],
  protocol: 'tap', env: {'VERSHM_SOAK': '1'}, suite: 'soak', timeout: 7200,
)

threads = executable('threads', 'threads.c',
  link_with: test_support,
  dependencies: [
    test_support_dep.partial_dependency(compile_args: true, link_args: true, includes: true),
    vershm_dep,
  ],
)
test('threads', threads, suite: 'threads', timeout: 300)
