/* `remove` drains a client that `add` has made, lets go of its disk, and forgets it. */
#include "verbs/verbs.h"

#include <stdio.h>

#include "access/added.h"
#include "cli/output.h"
#include "config/config.h"
#include "libvirt/owner.h"
#include "libvirt/usage.h"

int run_remove(const struct arguments *arguments)
{
    struct error error;
    const char *name = first_word(arguments);
    if (check_client_setting("name", name, &error) < 0)
        return report_misuse(arguments, "%s", error.text);
    bool force = arguments->options[OPTION_FORCE];
    int result = (force ? 0 : check_domain_can_spare(arguments, name, &error))
                     ?: added_remove(arguments, name, force, &error);
    char *folder = result == 0 ? added_directory(arguments, &error) : NULL;
    if (folder)
        owner_delete(folder, name);
    free(folder);
    json_t *outcome = json_pack("{s:b, s:s}", "ok", result == 0, "name", name);
    if (result < 0)
        json_put_text(outcome, "error", error.text);
    if (arguments->options[OPTION_JSON])
        print_json(outcome);
    else if (result == 0)
        puts("removed; its disk is kept");
    json_decref(outcome);
    return result < 0 ? report_failure(arguments, error.text) : EXIT_SUCCESS;
}
