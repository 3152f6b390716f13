/* `stop` ends the daemon, after a drain unless --keep-dirty is given. */
#include "verbs/verbs.h"

#include "access/daemon_call.h"
#include "access/guests.h"
#include "access/order.h"
#include "cli/output.h"
#include "cli/question.h"
#include "common/paths.h"

/* Another daemon may have taken the run directory over since that cache was served there. */
static bool serves_other_cache(const struct arguments *arguments)
{
    struct daemon_call call = {.request.verb = CONTROL_STATUS};
    struct error error;
    const char *cache = arguments->options[OPTION_CACHE];
    if (!cache || !arguments->options[OPTION_RUN_DIR])
        return false;
    bool is_other = call_daemon(arguments, &call, &error) == 0;
    char *path = path_absolute(NULL, cache);
    json_t *device, *as_shown = json_text(path);
    size_t index;
    json_array_foreach (json_object_get(json_object_get(call.result, "cache"), "devices"), index,
                        device)
        is_other &= !json_equal(json_object_get(device, "path"), as_shown) &&
                    !path_is_same_file(json_text_at(device, "path"), path);
    json_decref(as_shown);
    json_decref(call.result);
    free(path);
    return is_other;
}

int run_stop(const struct arguments *arguments)
{
    struct error error;
    if (serves_other_cache(arguments)) {
        error_set(&error, 0, "The daemon in %s does not use the cache %s, so it was left running.",
                  arguments->options[OPTION_RUN_DIR], arguments->options[OPTION_CACHE]);
        return order_report(arguments, json_object(), error.text, NULL);
    }
    json_t *guests = guests_fetch(arguments), *outcome;
    guests_warn(guests, "is connected, and will lose its disk");
    if (json_array_size(guests) && may_ask(arguments) && !user_agrees("Stop the daemon anyway?")) {
        json_decref(guests);
        return report_failure(arguments, "The daemon was left running.");
    }
    int result = order_send(arguments, CONTROL_STOP, &outcome, &error);
    json_object_set_new(outcome, "guests", guests ?: json_array());
    return order_report(arguments, outcome, result < 0 ? error.text : NULL, "stopped");
}
