/*
 * Reads the clients that `nbdcachectl add` keeps beside a config. Each has a file, NAME.client,
 * which holds the keys of that client and nothing else.
 */
#include <dirent.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/paths.h"
#include "config/parse.h"

/* The administrator may keep *.conf files of their own in a folder of the same name. */
#define SUFFIX ".client"

char *config_added_directory(const char *config_path)
{
    char *own = must_format("%s.d", config_path), *target = realpath(config_path, NULL);
    char *targets = target ? must_format("%s.d", target) : NULL;
    bool follows_link = targets && access(own, F_OK) < 0 && access(targets, F_OK) == 0;
    free(target);
    free(follows_link ? own : targets);
    return follows_link ? targets : own;
}

char *config_added_path(const char *directory, const char *name)
{
    return must_format("%s/%s" SUFFIX, directory, name);
}

char *config_draft_path(const char *directory)
{
    return must_format("%s/.draft", directory);
}

static int take_source(struct config *config, const struct source *source, struct error *error)
{
    int result = parse_added_client(config, source, error);
    if (result < 0)
        return result;
    struct client_config *client = &config->clients[config->client_count - 1];
    const char *file = strrchr(source->files[0], '/') + 1;
    size_t length = strlen(client->name);
    client->snapshot = source_pack(source);
    if (strncmp(file, client->name, length) != 0 || strcmp(file + length, SUFFIX) != 0)
        return error_set(error, -EINVAL,
                         "%s: the file of client \"%s\" must be named %s" SUFFIX "; rename it",
                         client->place, client->name, client->name);
    return 0;
}

/* Messages give `known_as` for the path. */
static int take_file(struct config *config, const char *path, const char *known_as,
                     struct error *error)
{
    struct source source;
    int result = source_read(&source, path, error);
    if (result == 0) {
        source_rename(&source, known_as);
        result = take_source(config, &source, error);
    }
    source_destroy(&source);
    return result;
}

static int names_client_file(const struct dirent *entry)
{
    const char *suffix = strrchr(entry->d_name, '.');
    return entry->d_name[0] != '.' && suffix && strcmp(suffix, SUFFIX) == 0;
}

int read_added_clients(struct config *config, struct error *error)
{
    struct dirent **entries = NULL;
    int count = scandir(config->added_dir, &entries, names_client_file, alphasort), result = 0;
    if (count < 0 && errno != ENOENT && errno != ENOTDIR && errno != ENAMETOOLONG)
        return error_set(error, -errno, "cannot read %s, which holds the added clients: %s",
                         config->added_dir, strerror(errno));
    for (int i = 0; i < count; i++) {
        char *path = must_format("%s/%s", config->added_dir, entries[i]->d_name);
        struct stat file;
        if (result == 0)
            result = take_file(config, path, path, error);
        /* It was removed just now. */
        if (result == -ENOENT && lstat(path, &file) < 0)
            result = 0;
        free(path);
        free(entries[i]);
    }
    free(entries);
    return result;
}

int restore_added_clients(struct config *config, const char *snapshots, struct error *error)
{
    int result = 0;
    while (result == 0 && *snapshots) {
        struct source source;
        source_unpack(&source, &snapshots);
        result = take_source(config, &source, error);
        source_destroy(&source);
    }
    return result;
}

int config_take_draft(struct config *config, const char *directory, const char *name,
                      struct error *error)
{
    char *draft = config_draft_path(directory), *path = config_added_path(directory, name);
    config->lacks_access = false;
    int result = take_file(config, draft, path, error);
    free(draft);
    free(path);
    return result < 0 ? result : config_check_last_client(config, error);
}

int config_check_is_added(const struct client_config *client, struct error *error)
{
    if (client->snapshot)
        return 0;
    return error_set(
        error, -EPERM,
        "client \"%s\" is written in the config itself, at %s, and that file is never "
        "changed for you. Delete the client there, and run 'nbdcachectl reload', which drains it",
        client->name, client->place);
}
