field_support = static_library('field_support',
  'actors.c', 'files.c', 'isolation.c',
  dependencies: test_support_dep.partial_dependency(compile_args: true, includes: true),
)

field = executable('field',
  'container_test.c', 'death_test.c', 'file_test.c', 'honesty_test.c', 'identity_test.c',
  'space_test.c', 'waiting_test.c',
  include_directories: private_include,
  link_with: field_support,
  dependencies: [test_support_dep, vershm_dep],
)

# A program of its own, because it replaces malloc().
faults = executable('faults',
  'fault_test.c', 'injector.c', allocator_source,
  link_with: field_support,
  dependencies: [test_support_dep, vershm_dep],
)

# Through TAP, meson shows a suite as skipped if this machine forbids what it needs: namespaces,
# ptrace (waking) or seccomp (faults).
foreach name : [
  'death', 'faults', 'file', 'honesty', 'identity', 'namespaces', 'space', 'waiting', 'waking',
]
  test(name, name == 'faults' ? faults : field,
    args: ['--tap=-', '--filter', name + '/*'],
    # A sanitizer makes each of the faults' many runs dear, and the plain build makes them all.
    env: sanitized ? {'VERSHM_SAMPLE_FAULTS': '1'} : {},
    protocol: 'tap',
    suite: 'field',
    timeout: 300,
  )
endforeach
if sanitized
  test('faults at length', faults, suite: 'sanitized_soak', timeout: 1800)
endif
