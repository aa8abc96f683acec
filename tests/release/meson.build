unpacked = static_library('unpacked', 'harness/unpacked.c', 'harness/fixture.c',
  c_args: '-DFIXTURE_DIRECTORY="@0@"'.format(meson.current_source_dir() / 'fixtures'),
  dependencies: test_support_dep.partial_dependency(compile_args: true, includes: true),
)

format_test = executable('format_test', 'format_test.c',
  link_with: unpacked,
  dependencies: [test_support_dep, vershm_dep],
)
test('format', format_test, suite: 'format', timeout: 120)

convert_test = executable('convert_test', 'convert_test.c', 'convert_writers_test.c',
  wall_clock_source,
  include_directories: field_include,
  link_with: [field_support, unpacked],
  dependencies: [test_support_dep, vershm_dep],
)
test('convert', convert_test,
  args: '--tap=-', protocol: 'tap', suite: 'format', timeout: 300,
)
test('convert on overlayfs', on_filesystem,
  args: ['overlayfs', convert_test, '--tap=-', '--filter', 'convert_writers/*'],
  protocol: 'tap',
  suite: 'filesystems',
  timeout: 300,
)

# A program of its own, because it replaces malloc().
convert_faults = executable('convert_faults', 'convert_fault_test.c', '../field/injector.c',
  allocator_source,
  include_directories: field_include,
  link_with: [field_support, unpacked],
  dependencies: [test_support_dep, vershm_dep],
  build_by_default: not sanitized,
)

record_fixtures = executable('record_fixtures', 'record_fixtures.c', 'harness/fixture.c',
  dependencies: vershm_dep,
  build_by_default: not sanitized,
)

first_library_name = 'first-release.so'
first_library_path = meson.current_build_dir() / first_library_name
peer = executable('peer', 'harness/peer.c',
  include_directories: public_include,
  link_with: vershm_shared,
  dependencies: cc.find_library('dl', required: false),
  build_by_default: not sanitized,
)
mixed_test = executable('mixed_test', 'mixed_test.c', 'two_formats_test.c', 'harness/peers.c',
  c_args: [
    '-DFIRST_LIBRARY="@0@"'.format(first_library_path),
    '-DPEER_PROGRAM="@0@"'.format(peer.full_path()),
  ],
  include_directories: field_include,
  link_with: field_support,
  dependencies: [test_support_dep, vershm_dep],
  build_by_default: not sanitized,
)

# A sanitized build declares the programs above for the linter, and runs nothing of the rest.
if sanitized
  subdir_done()
endif

test('convert under faults', convert_faults,
  args: '--tap=-', protocol: 'tap', suite: 'release', timeout: 300,
)

test('recorded', find_program('recorded.sh'), args: record_fixtures, suite: 'release', timeout: 120)

foreach name : ['installed', 'layers', 'wrap']
  test(name, find_program(name + '.sh'), suite: 'release', timeout: 300)
endforeach

first_library = custom_target(
  # The script runs `meson setup`, which rewrites the log of any build in its working directory.
  # Ninja would then forget, and build again, whatever it finished after that.
  command: ['env', '--chdir=/', find_program('build_first.sh'), first_library_path],
  output: first_library_name,
  # The script knows when it has nothing to do, and a shallow clone may get its history later.
  build_always_stale: true,
)
test('a program of 1.0', find_program('first_program.sh'),
  args: [first_library, vershm_shared],
  suite: 'release',
  timeout: 120,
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
foreach page : [
  'README.md', 'docs/cache.md', 'docs/operating.md', 'docs/ranges.md', 'docs/strategies.md',
  'docs/man/vershm.3',
]
  test(page, manual,
    args: [meson.project_build_root(), meson.project_source_root() / page],
    depends: vershm_exe,
    suite: 'release',
    timeout: 60,
  )
endforeach
