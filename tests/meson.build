criterion_dep = dependency('criterion', include_type: 'system')

subdir('support')
