criterion_dep = dependency('criterion', include_type: 'system')
sanitized = get_option('b_sanitize') != 'none'
# The priority of a test that runs alone. These go first, so that none waits for others to end.
alone_first = 2

subdir('support')
if get_option('bench').allowed()
  subdir('bench')
endif
if get_option('command').allowed()
  subdir('cli')
  if microhttpd_dep.found()
    subdir('serve')
  endif
endif
subdir('api')
subdir('steps')
subdir('stress')
subdir('field')
subdir('host')
field_include = include_directories('field')
subdir('cache')
subdir('filesystems')
subdir('contexts')
subdir('release')
subdir('ordered')
subdir('fuzz')
subdir('models')
