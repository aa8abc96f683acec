# The command with an allocator that fails on request. It is linked in, as a sanitizer's would come
# before one that is preloaded.
starved_exe = executable('vershm-starved', 'starved_malloc.c', allocator_source,
  include_directories: support_include,
  objects: vershm_exe.extract_all_objects(recursive: false),
  dependencies: cli_deps,
)
starver_dep = declare_dependency(
  sources: files('starver.c'),
  include_directories: include_directories('.'),
  compile_args: '-DVERSHM_STARVED="@0@"'.format(starved_exe.full_path()),
)

memory_tests = executable('cli-memory-tests', 'memory.c', 'run.c',
  dependencies: [test_support_dep, starver_dep, vershm_dep],
)
test('cli_memory', memory_tests,
  args: ['--tap=-'],
  protocol: 'tap',
  # A sanitizer makes each of the many runs dear, and the plain build makes them all.
  env: {'VERSHM': vershm_exe.full_path()} + (sanitized ? {'VERSHM_SAMPLE_LASTING': '1'} : {}),
  depends: [vershm_exe, starved_exe],
  suite: 'cli',
  timeout: 300,
)
test('cli_memory at length', memory_tests,
  env: {'VERSHM': vershm_exe.full_path(), 'VERSHM_THOROUGH': '1'},
  depends: [vershm_exe, starved_exe],
  suite: 'soak',
  timeout: 1800,
)

test('cli',
  executable('cli-tests',
    'expiry.c', 'inspect.c', 'lock.c', 'manual.c', 'records.c', 'run.c', 'safety.c', 'space.c',
    'surroundings.c', 'transfer.c', 'usage.c', wall_clock_source,
    'ranges.c', 'take.c',
    dependencies: [test_support_dep, vershm_dep, jansson_dep],
  ),
  env: {'VERSHM': vershm_exe.full_path(), 'VERSHM_SOURCE': meson.project_source_root()},
  depends: vershm_exe,
  suite: 'cli',
  timeout: 300,
)

# Declared in every build, so that the linter knows how to compile it.
fuzz_input_flags = can_fuzz ? ['-fsanitize=fuzzer'] : []
fuzz_input = executable('fuzz-input', 'fuzz_input.c', base_sources, format_sources,
  c_args: fuzz_input_flags,
  link_args: fuzz_input_flags,
  include_directories: tools_include,
  dependencies: [vershm_dep, jansson_dep, resolv_dep],
  build_by_default: can_fuzz,
)
if can_fuzz
  # Named as files, not as a directory, into which libFuzzer would write.
  seeds = []
  foreach name : ['apply', 'load', 'utf16', 'utf32']
    seeds += meson.current_source_dir() / 'corpus' / name + '.jsonl'
  endforeach
  seed_inputs = '-seed_inputs=' + ','.join(seeds)
  test('input', fuzz_input, args: [seed_inputs, '-seed=1', '-runs=30000', '-max_total_time=5'],
    suite: 'fuzz', timeout: 120)
  test('input at length', fuzz_input, args: [seed_inputs, '-max_total_time=300'],
    suite: 'fuzz_soak', timeout: 600)
endif
