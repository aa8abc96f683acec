serve_tests = executable('serve_tests',
  'client.c',
  'conditions.c',
  'contention.c',
  'expiry.c',
  'lifetime.c',
  'overview.c',
  'patch.c',
  'ranges.c',
  'records.c',
  'safety.c',
  'server.c',
  c_args: [
    '-DVERSHM_COMMAND="@0@"'.format(vershm_exe.full_path()),
    '-DFIXTURE_DIRECTORY="@0@"'.format(meson.project_source_root() / 'tests/release/fixtures'),
  ],
  dependencies: [test_support_dep, vershm_dep, jansson_dep],
)
test('serve', serve_tests, suite: 'serve', depends: vershm_exe, timeout: 300)

starved_server = executable('vershm-starved',
  objects: vershm_exe.extract_all_objects(recursive: false),
  link_whole: starved_allocator,
  dependencies: cli_deps,
)
serve_memory_tests = executable('serve_memory_tests', 'client.c', 'memory.c', 'server.c',
  c_args: [
    '-DVERSHM_COMMAND="@0@"'.format(vershm_exe.full_path()),
    '-DVERSHM_STARVED="@0@"'.format(starved_server.full_path()),
  ],
  dependencies: [test_support_dep, starver_dep, vershm_dep, jansson_dep],
)
test('serve_memory', serve_memory_tests,
  args: ['--tap=-'],
  protocol: 'tap',
  depends: [vershm_exe, starved_server],
  suite: 'serve',
  timeout: 300,
)
test('serve_memory at length', serve_memory_tests,
  env: {'VERSHM_THOROUGH': '1'},
  depends: [vershm_exe, starved_server],
  suite: 'soak',
  timeout: 1800,
)

test('serve_manual', find_program('walkthrough'),
  args: [vershm_exe, files('../../docs/http.md')],
  suite: 'serve',
  timeout: 120,
)

if can_fuzz
  serve_fuzzer = executable('serve_fuzzer',
    'fuzz.c', serve_reader_sources,
    objects: fuzz_input.extract_objects(base_sources, format_sources),
    c_args: '-fsanitize=fuzzer',
    link_args: '-fsanitize=fuzzer',
    include_directories: [public_include, tools_include],
    dependencies: [vershm_dep, jansson_dep, resolv_dep],
  )
  serve_fuzz_args = ['-seed=1', '-seed_inputs=' + meson.current_source_dir() / 'fuzz.seed']
  test('serve_fuzz', serve_fuzzer,
    args: serve_fuzz_args + '-runs=20000', suite: 'fuzz', timeout: 120)
  test('serve_fuzz_long', serve_fuzzer,
    args: serve_fuzz_args + '-max_total_time=120', suite: 'fuzz_soak', timeout: 600)
endif
