install_man('man/vershm.3')

if with_tests
  subdir('examples')
endif
