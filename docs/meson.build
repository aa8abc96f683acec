install_man('man/vershm.3')
install_data('cache.md', 'command.md', 'contexts.md', 'guarantees.md', 'http.md', 'operating.md',
  'ranges.md', 'strategies.md',
  install_dir: get_option('datadir') / 'doc' / 'vershm',
)

if with_tests
  subdir('examples')
endif
