if get_option('tests') or get_option('fuzz')
  subdir('sim')
  subdir('fuzz')
endif
if get_option('tests')
  subdir('e2e')
  subdir('unit')
endif
