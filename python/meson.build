# The package as the tests and the linter need it, with the project's warnings. Users get it from
# pip, through setup.py.
python = find_program(get_option('python'))
python_include = run_command(python, '-c', 'import sysconfig; print(sysconfig.get_path("include"))',
  check: true,
).stdout().strip()

native = shared_module('_native.abi3',
  'native/access.c', 'native/argument.c', 'native/call.c', 'native/codec.c', 'native/handle.c',
  'native/job.c', 'native/key_list.c', 'native/range.c',
  'native/lock.c', 'native/maintenance.c', 'native/module.c', 'native/read.c', 'native/store.c',
  'native/transaction.c', 'native/write.c',
  name_prefix: '',
  c_args: '-DPy_LIMITED_API=0x030B0000',
  include_directories: [public_include, include_directories(python_include, is_system: true)],
  gnu_symbol_visibility: 'hidden',
  link_with: vershm_libraries.get_static_lib(),
  link_args: [keep_loaded, '-Wl,--version-script=' + meson.current_source_dir() / 'exports.map'],
  link_depends: 'exports.map',
  dependencies: vershm_deps,
)

# With this directory of the build on PYTHONPATH, `import vershm` works.
package = custom_target(
  command: [find_program('link_package.sh'), '@INPUT@', '@OUTPUT@'],
  input: native,
  output: 'vershm',
  build_always_stale: true,
  build_by_default: true,
)

if not with_tests
  subdir_done()
endif

pytest_env = {'PYTHONPATH': meson.current_build_dir(), 'VERSHM': vershm_exe.full_path()}
pytest_args = ['-m', 'pytest', '-p', 'no:cacheprovider']
pytest_runs = {'python': 'not outside'}
if get_option('b_sanitize') == 'none'
  pytest_runs += {'python with others': 'outside'}
elif can_fuzz
  # The interpreter has no sanitizer, so it is given the runtime, and told to allocate where that
  # sees it. A report ends the process, and would be lost if pytest captured the descriptor.
  runtime = 'libclang_rt.asan-@0@.so'.format(host_machine.cpu_family())
  pytest_env += {
    'LD_PRELOAD': run_command(cc, '-print-file-name=' + runtime, check: true).stdout().strip(),
    'PYTHONMALLOC': 'malloc',
    # Each fork copies the page tables of all that is in quarantine, 256 MB unless told otherwise.
    'ASAN_OPTIONS': 'detect_leaks=0:quarantine_size_mb=16:malloc_context_size=5',
  }
  pytest_args += '--capture=sys'
  # The adapters are Python, over calls that the other tests make.
  pytest_args += '--ignore=python/tests/adapters'
else
  subdir_done()
endif

foreach name, markers : pytest_runs
  test(name, python,
    args: pytest_args + ['-m', markers],
    env: pytest_env,
    depends: [package, vershm_exe],
    workdir: meson.project_source_root(),
    suite: 'python',
    priority: 1, # Each is long and mostly uses one core, so the last to start would end alone.
    timeout: 600,
  )
endforeach

test('pip', find_program('../tests/release/pip.sh'),
  args: python.full_path(), suite: 'release', priority: 1, timeout: 600,
)
