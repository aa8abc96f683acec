serve_include = include_directories('.')
# What reads text without libmicrohttpd's help. The tests fuzz it.
serve_reader_sources = files('etag.c', 'merge.c')

cli_args += '-DHAVE_SERVE'
cli_deps += microhttpd_dep
cli_sources += serve_reader_sources + files(
  'access.c',
  'address.c',
  'conditions.c',
  'exchange.c',
  'listener.c',
  'overview.c',
  'records.c',
  'route.c',
  'serve.c',
  'server.c',
  'url.c',
)
