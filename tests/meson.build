criterion_dep = dependency('criterion', include_type: 'system')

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
subdir('fuzz')
subdir('models')
