store_sources = files('checkpoint.c', 'checksum.c', 'clients.c', 'close.c', 'commit.c', 'format.c',
  'index_page.c', 'log.c', 'members.c', 'notes.c', 'record.c',
  'open.c', 'reader.c', 'replay.c', 'replay_record.c', 'resize.c', 'rewrite.c',
  'rewrite_request.c', 'root.c', 'salvage.c', 'store.c')
