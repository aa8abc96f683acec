format_test = executable('format_test', 'format_test.c', 'fixture.c',
  c_args: '-DFIXTURE_DIRECTORY="@0@"'.format(meson.current_source_dir() / 'fixtures'),
  dependencies: [test_support_dep, vershm_dep],
)
test('format', format_test, suite: 'format', timeout: 120)

executable('record_fixtures', 'record_fixtures.c', 'fixture.c', dependencies: vershm_dep)

foreach name : ['installed', 'layers', 'wrap']
  test(name, find_program(name + '.sh'), suite: 'release', timeout: 300)
endforeach

first_library = custom_target(
  command: [find_program('build_first.sh'), '@OUTPUT@'],
  output: 'first-release.so',
  # The script knows when it has nothing to do, and a shallow clone may get its history later.
  build_always_stale: true,
)
peer = executable('peer', 'peer.c',
  include_directories: public_include,
  link_with: vershm_shared,
  dependencies: cc.find_library('dl', required: false),
)
mixed_test = executable('mixed_test', 'mixed_test.c',
  c_args: [
    '-DFIRST_LIBRARY="@0@"'.format(first_library.full_path()),
    '-DPEER_PROGRAM="@0@"'.format(peer.full_path()),
  ],
  include_directories: field_include,
  link_with: field_support,
  dependencies: [test_support_dep, vershm_dep],
)
foreach place, directory : {'tmpfs': '/dev/shm', 'disk': meson.current_build_dir()}
  test('beside 1.0 on ' + place, mixed_test,
    args: '--tap=-',
    env: {'VERSHM_TEST_TMP': directory},
    depends: [first_library, peer],
    protocol: 'tap',
    suite: 'release',
    timeout: 300,
  )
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
