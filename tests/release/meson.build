format_test = executable('format_test', 'format_test.c', 'fixture.c',
  c_args: '-DFIXTURE_DIRECTORY="@0@"'.format(meson.current_source_dir() / 'fixtures'),
  dependencies: [test_support_dep, vershm_dep],
)
test('format', format_test, suite: 'format', timeout: 120)

executable('record_fixtures', 'record_fixtures.c', 'fixture.c', dependencies: vershm_dep)

foreach name : ['installed', 'wrap']
  test(name, find_program(name + '.sh'), suite: 'release', timeout: 300)
endforeach

manual = find_program('manual.sh')
foreach page : ['README.md', 'docs/operating.md', 'docs/strategies.md', 'docs/man/vershm.3']
  test(page, manual,
    args: [meson.project_build_root(), meson.project_source_root() / page],
    depends: vershm_exe,
    suite: 'release',
    timeout: 60,
  )
endforeach
