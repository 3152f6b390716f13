/* Makes a config from the command line `nbdcached --cache FILE --size SIZE DISK...`. */
#include <ctype.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "common/paths.h"
#include "config/config.h"

#define STEM_MAX 40

/* The file's name without its extension, or the export's, with a number if that is taken. */
static void name_after(const struct config *config, const char *locator, char *name)
{
    size_t end = is_uri(locator) ? strcspn(locator, "?") : strlen(locator);
    const char *start = (const char *)memrchr(locator, '/', end) + 1;
    const char *dot = is_uri(locator) ? NULL : strrchr(start, '.');
    char stem[STEM_MAX + 1], candidate[CLIENT_NAME_MAX + 1];
    snprintf(stem, sizeof(stem), "%.*s", (int)((dot && dot > start ? dot : locator + end) - start),
             start);
    for (char *c = stem; *c; c++)
        if (!isalnum((unsigned char)*c) && (c == stem || !strchr(".-", *c)))
            *c = '_';
    snprintf(candidate, sizeof(candidate), "%s", stem[0] ? stem : "disk");
    for (unsigned number = 2; config_find_client(config, candidate); number++)
        snprintf(candidate, sizeof(candidate), "%s-%u", stem[0] ? stem : "disk", number);
    memcpy(name, candidate, sizeof(candidate));
}

static int add_disk(struct config *config, const char *disk, const struct quick_options *options,
                    struct error *error)
{
    char *locator = is_uri(disk) ? must_strdup(disk) : path_absolute(NULL, disk);
    struct client_config client = client_config_default(config);
    int length = snprintf(client.backing, sizeof(client.backing), "%s", locator);
    free(locator);
    if ((size_t)length > LOCATOR_MAX || config->client_count == CLIENTS_MAX)
        return error_set(error, -EINVAL,
                         "there may be %u disks, each with a path of up to %u bytes", CLIENTS_MAX,
                         LOCATOR_MAX);
    client.is_direct = options->is_direct;
    client.format = options->format;
    name_after(config, client.backing, client.name);
    client.place = must_format("disk %zu", config->client_count + 1);
    config->clients[config->client_count++] = client;
    return 0;
}

struct config *config_from_options(const struct quick_options *options, struct error *error)
{
    struct config *config = config_new();
    int result = 0;
    config->devices[config->device_count++] = (struct device_config){
        path_absolute(NULL, options->cache), options->size_bytes, must_strdup("--cache")};
    config->run_dir = options->run_dir ? path_absolute(NULL, options->run_dir) : NULL;
    config->clients = must_calloc(options->disk_count, sizeof(*config->clients));
    config_complete(config);
    for (size_t i = 0; i < options->disk_count && result == 0; i++)
        result = add_disk(config, options->disks[i], options, error);
    if (result == 0 && config_check(config, error) == 0)
        return config;
    config_free(config);
    return NULL;
}
