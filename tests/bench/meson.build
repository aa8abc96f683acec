bench_tests = executable('bench-tests', 'audit.c', 'cache.c', 'program.c', 'statistics.c',
  'ordered.c',
  dependencies: [test_support_dep, bench_dep],
)
test('bench', bench_tests,
  env: {'VERSHM_BENCH': bench_program.full_path()},
  depends: bench_program,
  suite: 'bench',
  timeout: 300,
)
