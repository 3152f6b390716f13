#include "access/find_config.h"

#include <unistd.h>

struct config *find_config(const struct arguments *arguments, struct error *error)
{
    const char *path = arguments->options[OPTION_CONFIG];
    error->text[0] = '\0';
    if (arguments->options[OPTION_CACHE])
        return config_from_options(
            &(struct quick_options){.cache = arguments->options[OPTION_CACHE],
                                    .run_dir = arguments->options[OPTION_RUN_DIR]},
            error);
    if (!path && (arguments->options[OPTION_RUN_DIR] || access(CONFIG_DEFAULT_PATH, R_OK) < 0))
        return NULL;
    return config_parse_storage(path ?: CONFIG_DEFAULT_PATH, error);
}
