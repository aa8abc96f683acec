tdb_dep = dependency('tdb', include_type: 'system')
bench_deps = [
  vershm_dep,
  tdb_dep,
  dependency('lmdb', include_type: 'system'),
  dependency('sqlite3', include_type: 'system'),
  dependency('hiredis', include_type: 'system'),
  dependency('libmemcached', include_type: 'system'),
  dependency('jansson', include_type: 'system'),
  cc.find_library('m', required: false),
]

# All but main(), so that the tests can put faulty engines through it.
bench_library = static_library('bench',
  'basics.c', 'crew.c', 'histogram.c', 'options.c', 'results.c', 'script.c', 'trial.c',
  'workload.c',
  'cache/load.c', 'cache/lru.c',
  'engines/engine.c', 'engines/floor.c', 'engines/lmdb.c', 'engines/memcached.c', 'engines/redis.c',
  'engines/server.c', 'engines/sqlite.c', 'engines/tdb.c', 'engines/vershm.c',
  'tasks/audit.c', 'tasks/cache.c', 'tasks/queue.c', 'tasks/run.c', 'tasks/scan.c',
  'tasks/store.c',
  'methods/cache.c', 'methods/contention.c', 'methods/queue.c', 'methods/speed.c',
  'report/chart.c', 'report/json.c', 'report/markdown.c', 'report/page.c', 'report/report.c',
  c_args: '-DBENCH_TDB_VERSION="@0@"'.format(tdb_dep.version()),
  dependencies: bench_deps,
)
bench_dep = declare_dependency(
  link_with: bench_library,
  include_directories: '.',
  dependencies: bench_deps,
)

bench_program = executable('vershm-bench', 'main.c', dependencies: bench_dep)
