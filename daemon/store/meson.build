store_sources = files('checkpoint.c', 'close.c', 'commit.c', 'format.c', 'log.c', 'open.c',
  'reader.c', 'replay.c', 'rewrite.c', 'root.c', 'salvage.c', 'store.c')
