allocator_source = files('allocator.c')
mount_source = files('mount.c')
wall_clock_source = files('wall_clock.c')
support_include = include_directories('.')

# Calls the library but links none, so that a test can pick the release build or a test build.
test_support = static_library('test_support',
  'child.c', 'main.c', 'must.c', 'random.c', 'store.c', 'sync.c', mount_source,
  include_directories: public_include,
  dependencies: criterion_dep,
)

# A test spends its time in the library and the kernel, so optimising its own code further would
# take longer than it saves.
test_support_dep = declare_dependency(
  compile_args: '-O1',
  link_whole: test_support,
  include_directories: [public_include, support_include],
  dependencies: [criterion_dep, threads_dep],
)
