/* The steps by which load.c turns texts into a config. They are for this directory alone. */
#pragma once

#include "config/config.h"
#include "config/source.h"

/* In keys.c. The second appends one client. */
int parse_main_file(struct config *config, const struct source *source, struct error *error);
int parse_added_client(struct config *config, const struct source *source, struct error *error);

/* In added.c. The caller frees the path. */
char *config_added_directory(const char *config_path);
/* It passes over the files that `own`, the main file, has included. */
int read_added_clients(struct config *config, struct error *error);
int restore_added_clients(struct config *config, const char *snapshots, struct error *error);
