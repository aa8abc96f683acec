jansson_dep = dependency('jansson', version: '>= 2.11')
resolv_dep = cc.find_library('resolv') # glibc's base64
microhttpd_dep = dependency('libmicrohttpd',
  version: '>= 0.9.75', required: get_option('serve'), include_type: 'system')

# A folder for each layer, lowest first. An include may not point to a later one: tools/layers reads
# the order from here.

# Memory, text, messages, signals and the terminal.
base_sources = files(
  'base/alloc.c', 'base/interrupt.c', 'base/message.c', 'base/number.c', 'base/output.c',
  'base/progress.c', 'base/shortage.c', 'base/suggest.c', 'base/terminal.c', 'base/text.c',
)
# Reading and writing JSON Lines. The tests fuzz it.
format_sources = files(
  'formats/base64.c', 'formats/edit.c', 'formats/input.c', 'formats/json.c', 'formats/lines.c',
)
# What get, stat, top and locks show of a store.
view_sources = files(
  'views/activity.c', 'views/fetch.c', 'views/lock_tree.c', 'views/metrics.c', 'views/screen.c',
)
# Options, shared arguments and help.
cmdline_sources = files('cmdline/arguments.c', 'cmdline/help.c', 'cmdline/options.c')
# The bank that `vershm demo` races on.
demo_sources = files('demo/bank.c', 'demo/race.c')
# The HTTP gateway. The tests fuzz the part that reads text without libmicrohttpd's help.
serve_reader_sources = files('serve/etag.c', 'serve/merge.c')
serve_sources = serve_reader_sources + files(
  'serve/access.c', 'serve/address.c', 'serve/conditions.c', 'serve/exchange.c', 'serve/listener.c',
  'serve/overview.c', 'serve/records.c', 'serve/route.c', 'serve/server.c', 'serve/ttl.c',
  'serve/url.c',
)
# The subcommands, and main().
command_sources = files(
  'commands/apply.c', 'commands/backup.c', 'commands/check.c', 'commands/convert.c',
  'commands/create.c', 'commands/demo.c', 'commands/dump.c', 'commands/lock.c', 'commands/locks.c',
  'commands/ls.c', 'commands/main.c', 'commands/record.c', 'commands/stat.c',
  'commands/supervise.c', 'commands/take.c', 'commands/top.c', 'commands/trim.c',
)

tools_include = include_directories('.')
cli_args = []
cli_deps = [vershm_dep, jansson_dep, resolv_dep, dependency('ncursesw', include_type: 'system')]
cli_sources = [
  base_sources, format_sources, view_sources, cmdline_sources, demo_sources, command_sources,
]
if microhttpd_dep.found()
  cli_args += '-DHAVE_SERVE'
  cli_deps += microhttpd_dep
  cli_sources += serve_sources + files('commands/serve.c')
endif

# The installed command finds the library beside it: under any prefix, in a staged or moved tree,
# and before ldconfig has run. Under /usr the loader needs no help, and distributions want none.
fs = import('fs')
if get_option('prefix') == '/usr'
  cli_rpath = ''
elif fs.is_absolute(get_option('bindir')) or fs.is_absolute(get_option('libdir'))
  cli_rpath = get_option('prefix') / get_option('libdir')
else
  cli_rpath = '$ORIGIN'
  foreach _ : get_option('bindir').split('/')
    cli_rpath = cli_rpath / '..'
  endforeach
  cli_rpath = cli_rpath / get_option('libdir')
endif

vershm_exe = executable('vershm', cli_sources,
  c_args: cli_args,
  include_directories: tools_include,
  dependencies: cli_deps,
  install: true,
  install_rpath: cli_rpath,
)

install_man('../docs/man/vershm.1')
install_data('vershm.bash',
  rename: 'vershm',
  install_dir: get_option('datadir') / 'bash-completion' / 'completions',
)
