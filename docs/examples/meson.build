example_support = static_library('example', 'example.c', dependencies: vershm_dep)

foreach name : [
  'order', 'last_ticket', 'transfer', 'flash_sale', 'seats', 'job_queue', 'nightly_job',
  'rate_limiter', 'lease', 'event_loop',
]
  example = executable(name, name + '.c', link_with: example_support, dependencies: vershm_dep)
  test(name, example, suite: 'examples', timeout: 60)
endforeach
