trial_sources = files('specimen.c', 'stores.c', 'trial.c')

damage = executable('damage', 'damage_test.c', trial_sources,
  include_directories: private_include,
  dependencies: [test_support_dep, vershm_dep, xxhash_dep],
)
test('damage', damage, suite: 'field', timeout: 300)

if not can_fuzz
  subdir_done()
endif

# The library never compares a script's own bytes, so tracing comparisons would only cost time.
coverage_args = ['-fsanitize=fuzzer-no-link', '-fno-sanitize-coverage=trace-cmp']
# A trial is mostly system calls, so the optimiser would take longer than it saves in a short run.
fuzzed_library = static_library('fuzzed_library', vershm_sources,
  c_args: vershm_args + coverage_args,
  override_options: ['unity=on', 'unity_size=100', 'optimization=0'],
  include_directories: [public_include, private_include],
  dependencies: vershm_deps + xxhash_dep,
)
fuzzed = static_library('fuzzed', trial_sources,
  c_args: coverage_args,
  include_directories: [public_include, private_include],
  link_with: fuzzed_library,
  dependencies: xxhash_dep,
)

foreach name : ['store', 'backup']
  fuzzer = executable('fuzz-' + name, 'fuzzer.c',
    c_args: ['-DFUZZ_SPECIMEN=' + name + '_specimen', '-DFUZZ_TRIAL=try_' + name],
    include_directories: public_include,
    link_with: fuzzed,
    link_args: '-fsanitize=fuzzer',
  )
  args = ['-max_len=129', '-len_control=0', '-timeout=30']
  test('fuzz-' + name, fuzzer,
    args: args + ['-seed=1', '-max_total_time=6'], suite: 'fuzz', timeout: 120,
  )
  test('fuzz-' + name + '-long', fuzzer,
    args: args + '-max_total_time=400', suite: 'fuzz_soak', timeout: 2000,
  )
endforeach
