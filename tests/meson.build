criterion_dep = dependency('criterion', include_type: 'system')

subdir('support')
if get_option('bench').allowed()
  subdir('bench')
endif
