api_args = [
  '-DSANITIZED=@0@'.format(sanitized.to_int()),
  '-DPROJECT_VERSION="@0@"'.format(meson.project_version()),
]
api_fixtures = static_library('api_fixtures', 'harness/fixtures.c', 'harness/script.c',
  dependencies: test_support_dep.partial_dependency(compile_args: true, includes: true),
)

api_programs = {
  'records': ['errors.c', 'limits.c', 'model.c', 'open.c', 'record.c', 'scan.c', 'wait.c'],
  'load': ['races.c', 'space.c', 'stalled_read.c'],
  'transactions': [
    'lock_modes.c', 'lock_sets.c', 'lock_waiting.c', 'results.c', 'schedules.c', 'transact.c',
    'txn.c',
  ],
  'operating': ['backup.c', 'inspect.c', 'restore.c'],
  'scale': ['scale.c'],
}
if not sanitized
  api_programs += {'steady': ['steady.c']}
endif

api_tests = {}
foreach name, sources : api_programs
  program = executable('test-' + name, sources,
    c_args: api_args,
    link_with: api_fixtures,
    dependencies: [test_support_dep, vershm_dep],
  )
  api_tests += {name: program}
  if name == 'scale'
    test(name, program, args: '--jobs=1', suite: 'soak', timeout: 1800)
  else
    test(name, program, suite: 'api', timeout: 300)
  endif
endforeach
