criterion_dep = dependency('criterion', include_type: 'system')

# Suite `soak` holds the long runs: meson test --setup soak --suite soak
add_test_setup('default', exclude_suites: ['soak'], is_default: true)
add_test_setup('soak')

subdir('support')
