executable('without-uring', 'without_uring.c')
