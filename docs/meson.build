install_man('man/vershm.3')

if get_option('tests').allowed()
  subdir('examples')
endif
