# The command with an allocator that fails on request. It is linked in, as a sanitizer's would come
# before one that is preloaded.
starved_allocator = static_library('starved_allocator', 'starved_malloc.c', allocator_source,
  include_directories: support_include,
)
starver_dep = declare_dependency(
  sources: files('starver.c'),
  include_directories: include_directories('.'),
)

# This one is the command as -Dserve=disabled builds it. It runs thousands of times, and loading the
# gateway's libraries would be most of each run.
starved_sources = [base_sources, format_sources, view_sources, cmdline_sources, demo_sources]
foreach source : command_sources
  if fs.name(source) != 'main.c'
    starved_sources += source
  endif
endforeach
starved_exe = executable('vershm-starved', '../../tools/commands/main.c',
  include_directories: tools_include,
  objects: vershm_exe.extract_objects(starved_sources),
  link_whole: starved_allocator,
  dependencies: cli_deps, # The linker drops those that it does not need.
)

memory_tests = executable('cli-memory-tests', 'memory.c', 'run.c',
  c_args: '-DVERSHM_STARVED="@0@"'.format(starved_exe.full_path()),
  dependencies: [test_support_dep, starver_dep, vershm_dep],
)
test('cli_memory', memory_tests,
  args: ['--tap=-'],
  protocol: 'tap',
  # A sanitizer makes each of the many runs dear, and the plain build makes them all.
  env: {'VERSHM': vershm_exe.full_path()} + (sanitized ? {'VERSHM_SAMPLE_FAULTS': '1'} : {}),
  depends: [vershm_exe, starved_exe],
  suite: 'cli',
  timeout: 300,
)
test('cli_memory at length', memory_tests,
  env: {'VERSHM': vershm_exe.full_path(), 'VERSHM_THOROUGH': '1'},
  depends: [vershm_exe, starved_exe],
  suite: sanitized ? 'sanitized_soak' : 'soak',
  timeout: 3600,
)

cli_tests = executable('cli-tests',
  'expiry.c', 'inspect.c', 'lock.c', 'manual.c', 'records.c', 'run.c', 'safety.c', 'space.c',
  'surroundings.c', 'transfer.c', 'usage.c', 'ranges.c', 'take.c', wall_clock_source,
  dependencies: [test_support_dep, vershm_dep, jansson_dep],
)
cli_runs = {'cli': {}}
if sanitized
  # The search for leaks at its exit doubles the cost of a command. It is kept for those that loop
  # over records, where a leak would grow. The manual's examples take no path of their own.
  cli_runs = {
    'cli': {'filter': '!(manual|transfer)/*', 'env': {'ASAN_OPTIONS': 'detect_leaks=0'}},
    'cli_transfer': {'filter': 'transfer/*'},
    'cli at length': {'suite': 'sanitized_soak'},
  }
endif
cli_env = {'VERSHM': vershm_exe.full_path(), 'VERSHM_SOURCE': meson.project_source_root()}
foreach name, run : cli_runs
  test(name, cli_tests,
    args: ['--filter', run.get('filter', '*')],
    env: cli_env + run.get('env', {}),
    depends: vershm_exe,
    suite: run.get('suite', 'cli'),
    timeout: 600,
  )
endforeach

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
    suite: 'fuzz_soak', timeout: 1500)
endif
