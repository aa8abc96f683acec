allocator_source = files('allocator.c')
mount_source = files('mount.c')
wall_clock_source = files('wall_clock.c')
support_include = include_directories('.')
# For test code that does much computing of its own.
busy_test_args = ['-O1']

# Calls the library but links none, so that a test can pick the release build or a test build.
test_support = static_library('test_support',
  'child.c', 'main.c', 'must.c', 'no_libgit2.c', 'random.c', 'store.c', 'sync.c', mount_source,
  c_args: busy_test_args,
  include_directories: public_include,
  dependencies: criterion_dep,
)

# A test spends its time in the library and the kernel, so optimising its own code would take longer
# than it saves.
test_support_dep = declare_dependency(
  compile_args: '-O0',
  link_whole: test_support,
  include_directories: [public_include, support_include],
  dependencies: [criterion_dep, threads_dep],
)
