#include "access/offline.h"

#include <errno.h>

#include "access/find_config.h"

int offline_begin(struct offline *offline, const struct arguments *arguments, unsigned flags,
                  struct error *error)
{
    *offline = (struct offline){0};
    offline->config = find_config(arguments, error);
    if (!offline->config)
        return error->text[0]
                   ? -EINVAL
                   : error_set(error, -EINVAL, "name the cache with -c CONFIG or --cache FILE");
    real_loop_init(&offline->real, offline->config->use_uring);
    if (offline->config->device_count == 0)
        return error_set(error, -EINVAL, "%s names no cache device", offline->config->path);
    return cache_open(&offline->cache, &offline->real, offline->config,
                      flags | (arguments->options[OPTION_SALVAGE] ? CACHE_SALVAGE : 0), error);
}

void offline_end(struct offline *offline)
{
    if (!offline->config)
        return;
    cache_free(&offline->cache);
    real_loop_destroy(&offline->real);
    config_free(offline->config);
}
