# Meson has malloc fill all memory by default, which makes each engine's buffers cost milliseconds.
unperturbed = ['MALLOC_PERTURB_=0']

if get_option('tests') or get_option('fuzz')
  subdir('sim')
  subdir('fuzz')
endif
if get_option('tests')
  subdir('bench')
  subdir('e2e')
  subdir('unit')
endif
