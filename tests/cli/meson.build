test('cli',
  executable('cli-tests',
    'inspect.c', 'lock.c', 'manual.c', 'records.c', 'run.c', 'safety.c', 'surroundings.c',
    'transfer.c', 'usage.c',
    dependencies: [test_support_dep, vershm_dep, jansson_dep],
  ),
  env: {'VERSHM': vershm_exe.full_path(), 'VERSHM_SOURCE': meson.project_source_root()},
  depends: vershm_exe,
  suite: 'cli',
  timeout: 300,
)

# Declared in every build, so that the linter knows how to compile it.
fuzz_input_flags = can_fuzz ? ['-fsanitize=fuzzer'] : []
fuzz_input = executable('fuzz-input', 'fuzz_input.c', cli_format_sources,
  c_args: fuzz_input_flags,
  link_args: fuzz_input_flags,
  include_directories: cli_include,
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
