cmocka = dependency('cmocka')

subdir('sim')
subdir('unit')
subdir('fuzz')
