store_sources = files('checkpoint.c', 'close.c', 'commit.c', 'format.c', 'log.c', 'open.c',
  'replay.c', 'rewrite.c', 'root.c', 'store.c')
