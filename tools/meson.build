cli_include = include_directories('cli')
cli_args = []
cli_deps = [vershm_dep]
cli_sources = files(
  'cli/alloc.c',
  'cli/create.c',
  'cli/help.c',
  'cli/main.c',
  'cli/message.c',
  'cli/metrics.c',
  'cli/number.c',
  'cli/options.c',
  'cli/output.c',
  'cli/store.c',
  'cli/suggest.c',
  'cli/text.c',
)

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
  build_by_default: false, # It cannot link before the library is here.
  install: false,
  install_rpath: cli_rpath,
)
