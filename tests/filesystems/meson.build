on_filesystem = executable('on_filesystem', 'on_filesystem.c', mount_source,
  include_directories: support_include,
)

filesystems = executable('filesystems', 'close_test.c', 'liveness_test.c', 'overlay_test.c',
  c_args: '-DVERSHM_COMMAND="@0@"'.format(vershm_exe.full_path()),
  include_directories: field_include,
  link_with: field_support,
  dependencies: [test_support_dep, vershm_dep],
)

test('overlay', filesystems,
  args: ['--tap=-', '--filter', 'overlay/*'],
  depends: vershm_exe,
  protocol: 'tap',
  suite: 'overlayfs',
  timeout: 300,
)

# What runs on each filesystem: the program and its arguments.
runs = {
  'liveness': [filesystems, '--filter', 'liveness/*'],
  'storm': [stress, '--jobs', '1', '--filter', 'storm/*'],
  'transactions': [api_tests['transactions']],
}
foreach name : ['death', 'honesty', 'identity', 'namespaces', 'waiting']
  runs += {name: [field, '--filter', name + '/*']}
endforeach

# The runs that are left to the soak. The other suites use tmpfs already, where it has room. Deaths
# and waits take the same paths on each disk filesystem, so ext4 stands for the others.
left_to_soak = {
  'overlayfs': [],
  'ext4': ['transactions'],
  'xfs': ['death', 'storm', 'transactions', 'waiting'],
  'btrfs': ['death', 'storm', 'transactions', 'waiting'],
  'tmpfs': ['death', 'identity', 'storm', 'transactions', 'waiting'],
}

# Only what differs on overlayfs, how a client is known to be alive, is worth running under a
# sanitizer again.
on_witnesses = ['identity', 'liveness']

foreach type, long_runs : left_to_soak
  foreach name, command : runs
    short_suite = type == 'overlayfs' and name in on_witnesses ? 'overlayfs' : 'filesystems'
    test(f'@name@ on @type@', on_filesystem,
      args: [type, command, '--tap=-'],
      protocol: 'tap',
      suite: name in long_runs ? 'soak' : short_suite,
      is_parallel: name != 'storm',
      priority: name == 'storm' ? alone_first : 0,
      timeout: 300,
    )
  endforeach
  if sanitized and type == 'overlayfs'
    test('death on overlayfs, sanitized', on_filesystem,
      args: [type, runs['death']], suite: 'sanitized_soak', timeout: 300,
    )
  endif
  test(f'storm-long on @type@', on_filesystem,
    args: [type, runs['storm'], '--tap=-'],
    env: {'VERSHM_SOAK': '1'},
    protocol: 'tap',
    suite: 'soak',
    is_parallel: false,
    timeout: 3600,
  )
endforeach

# Each step of taking, adopting and leaving a slot that has a witness, with real kills. The scenes
# of expiry, eviction and packing do not bear on that, and are left to the soak.
on_liveness = '@(backup|commit|contexts|full|heap|index|large|locks|rec*|results|wakeups)/*'
foreach suite, run : {'filesystems': ['glance', on_liveness], 'soak': ['short', '*']}
  test('steps on overlayfs, ' + run[0], on_filesystem,
    args: ['overlayfs', test_steps, '--filter', run[1]],
    env: {'VERSHM_EFFORT': run[0]},
    suite: suite,
    timeout: 3600,
  )
endforeach
