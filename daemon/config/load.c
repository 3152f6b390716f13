/* Puts a config together from its main file and its added clients, or from a snapshot of them. */
#include <stdio.h>
#include <stdlib.h>

#include "common/paths.h"
#include "config/parse.h"

/* Without a snapshot, it reads the files. */
static struct config *assemble(const char *path, const char *snapshot, bool lacks_access,
                               struct error *error)
{
    struct config *config = config_new();
    struct source source;
    config->lacks_access = lacks_access;
    config->path = path_absolute(NULL, path);
    config->added_dir = config_added_directory(config->path);
    if (snapshot)
        source_unpack(&source, &snapshot);
    int result = snapshot ? 0 : source_read(&source, config->path, error);
    if (result == 0)
        result = parse_main_file(config, &source, error);
    if (result == 0) {
        config->snapshot = source_pack(&source);
        result = snapshot ? restore_added_clients(config, snapshot, error)
                          : read_added_clients(config, error);
    }
    source_destroy(&source);
    if (result < 0) {
        config_free(config);
        return NULL;
    }
    config_complete(config);
    return config;
}

struct config *config_parse(const char *path, struct error *error)
{
    return assemble(path, NULL, false, error);
}

struct config *config_parse_storage(const char *path, struct error *error)
{
    return assemble(path, NULL, true, error);
}

struct config *config_load(const char *path, struct error *error)
{
    struct config *config = config_parse(path, error);
    if (config && config_check(config, error) < 0) {
        config_free(config);
        return NULL;
    }
    return config;
}

struct config *config_restore(const char *path, const char *snapshot, struct error *error)
{
    struct config *config = assemble(path, snapshot, false, error);
    struct error ignored;
    for (size_t i = 0; config && i < config->client_count; i++)
        config_check_tcp(config, &config->clients[i], &ignored);
    return config;
}

char *config_snapshot(const struct config *config)
{
    char *all;
    size_t length;
    FILE *stream = open_memstream(&all, &length);
    if (!stream)
        out_of_memory();
    fputs(config->snapshot ?: "", stream);
    for (size_t i = 0; i < config->client_count; i++)
        fputs(config->clients[i].snapshot ?: "", stream);
    if (fclose(stream) != 0)
        out_of_memory();
    return all;
}

bool config_has_file(const struct config *config, const char *path)
{
    char *snapshot = config_snapshot(config);
    bool has = false;
    for (const char *at = snapshot; *at && !has;) {
        struct source source;
        source_unpack(&source, &at);
        for (size_t i = 0; i < source.file_count; i++)
            has |= path_is_same_file(source.files[i], path);
        source_destroy(&source);
    }
    free(snapshot);
    return has;
}
