jansson_dep = dependency('jansson', version: '>= 2.11')
resolv_dep = cc.find_library('resolv') # glibc's base64

cli_include = include_directories('cli')
cli_args = []
cli_deps = [vershm_dep, jansson_dep, resolv_dep, dependency('ncursesw', include_type: 'system')]

# What reads and writes JSON Lines. The tests fuzz it.
cli_format_sources = files(
  'cli/alloc.c',
  'cli/base64.c',
  'cli/edit.c',
  'cli/interrupt.c',
  'cli/json.c',
  'cli/lines.c',
  'cli/message.c',
  'cli/number.c',
  'cli/shortage.c',
  'cli/suggest.c',
  'cli/text.c',
)
cli_sources = cli_format_sources + files(
  'cli/activity.c',
  'cli/apply.c',
  'cli/backup.c',
  'cli/bank.c',
  'cli/check.c',
  'cli/create.c',
  'cli/demo.c',
  'cli/dump.c',
  'cli/help.c',
  'cli/input.c',
  'cli/listing.c',
  'cli/lock.c',
  'cli/lock_tree.c',
  'cli/locks.c',
  'cli/ls.c',
  'cli/main.c',
  'cli/metrics.c',
  'cli/options.c',
  'cli/output.c',
  'cli/progress.c',
  'cli/race.c',
  'cli/record.c',
  'cli/screen.c',
  'cli/stat.c',
  'cli/store.c',
  'cli/supervise.c',
  'cli/terminal.c',
  'cli/top.c',
)

microhttpd_dep = dependency('libmicrohttpd',
  version: '>= 0.9.75', required: get_option('serve'), include_type: 'system')
if microhttpd_dep.found()
  subdir('serve')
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
  include_directories: cli_include,
  dependencies: cli_deps,
  install: true,
  install_rpath: cli_rpath,
)

install_man('../docs/man/vershm.1')
install_data('vershm.bash',
  rename: 'vershm',
  install_dir: get_option('datadir') / 'bash-completion' / 'completions',
)
