/* `add` puts a disk behind the cache for good, and prints the URI for its guest. */
#include "verbs/verbs.h"

#include <stdio.h>
#include <string.h>

#include "access/added.h"
#include "cli/output.h"
#include "common/units.h"
#include "config/config.h"

static bool is_named_qcow2(const char *path)
{
    const char *suffix = strrchr(path, '.');
    return suffix && strcasecmp(suffix, ".qcow2") == 0;
}

static int check_usage(const struct arguments *arguments, struct addition *addition)
{
    struct error error;
    const char *size = arguments->options[OPTION_SIZE];
    if (size &&
        (!parse_size(size, &addition->create_bytes) || addition->create_bytes < BLOCK_BYTES_MIN))
        return report_misuse(arguments, "--size needs a size from 4K on, such as 10G");
    if (check_client_setting("name", addition->name, &error) < 0)
        return report_misuse(arguments,
                             "the first word is the client's name, and \"%.80s\" cannot be one; %s",
                             addition->name, error.text);
    if (size && is_named_qcow2(addition->disk) &&
        !setting_value(addition->settings, addition->setting_count, "format"))
        return report_misuse(arguments, "a new image is raw whatever its name is; give --format "
                                        "qcow2, or --format raw if you mean that");
    for (size_t i = 0; i < addition->setting_count; i++)
        if (check_client_setting(addition->settings[i].key, addition->settings[i].value, &error) <
            0)
            return report_misuse(arguments, "%s", error.text);
    return EXIT_SUCCESS;
}

int run_add(const struct arguments *arguments)
{
    struct addition addition = {arguments->words[0], arguments->words[1], arguments->settings,
                                arguments->setting_count, 0};
    struct error error;
    int status = check_usage(arguments, &addition);
    if (status != EXIT_SUCCESS)
        return status;
    json_t *added = added_create(arguments, &addition, &error), *outcome = added ?: json_object();
    json_put_bool(outcome, "ok", added != NULL);
    if (!added)
        json_put_text(outcome, "error", error.text);
    if (arguments->options[OPTION_JSON])
        print_json(outcome);
    else if (added)
        puts(json_text_at(added, "uri"));
    if (json_is_false(json_object_get(outcome, "running")))
        fputs("nbdcached is not running, so this takes effect at its next start\n", stderr);
    status = added ? EXIT_SUCCESS : report_failure(arguments, error.text);
    json_decref(outcome);
    return status;
}
