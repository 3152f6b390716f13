/* Finds, locks and writes the folder that holds the files of added clients. */
#pragma once

#include <sys/types.h>

#include "access/added.h"

struct added_folder {
    char *path, *config_path, *run_dir;
    bool has_daemon;
    bool daemon_has_client; /* the one that added_folder_find was asked about */
    uid_t daemon_user;
    int lock; /* or -1 */
    bool is_new;
};

/* The running daemon knows best, and else the config is read. Close it whatever this gives. */
int added_folder_find(struct added_folder *folder, const struct arguments *arguments,
                      const char *client, struct error *error);
/* Makes it if it is missing, and waits until no other command writes there. */
int added_folder_lock(struct added_folder *folder, struct error *error);
/* Deletes the draft, and the folder too if it is new and empty. */
void added_folder_close(struct added_folder *folder);

/* A draft is a client's file under a name that no reader of the config looks at. */
int added_write_draft(const struct added_folder *folder, const struct addition *addition,
                      struct error *error);
/* These two are durable when they return. */
int added_publish_draft(const struct added_folder *folder, const char *name, struct error *error);
int added_delete_file(const struct added_folder *folder, const char *name, struct error *error);
