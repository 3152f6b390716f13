#include "access/order.h"

#include <stdio.h>

#include "access/daemon_call.h"
#include "access/drain_progress.h"
#include "cli/output.h"
#include "common/progress.h"
#include "common/units.h"

struct draining {
    struct daemon_call call;
    struct progress progress;
    uint64_t most_bytes;
};

static bool show_drain(struct daemon_call *call, json_t *message)
{
    struct draining *draining = CONTAINER_OF(call, struct draining, call);
    drain_progress_show(&draining->progress, &draining->most_bytes, message);
    return true;
}

int order_daemon(const struct arguments *arguments, enum control_verb verb, const char *success)
{
    struct draining draining = {
        .call = {.request = {.verb = verb,
                             .keep_dirty = arguments->options[OPTION_KEEP_DIRTY],
                             .force = arguments->options[OPTION_FORCE]},
                 .client = first_word(arguments),
                 .on_message = show_drain},
        .progress = progress_begin("draining")};
    struct error error;
    int result = call_daemon(arguments, &draining.call, &error);
    json_t *outcome = draining.call.result ?: json_object();
    uint64_t dirty_bytes = json_count_at(outcome, "dirty_bytes");
    progress_end(&draining.progress);
    json_put_bool(outcome, "ok", result == 0);
    if (result < 0)
        json_put_text(outcome, "error", error.text);
    if (arguments->options[OPTION_JSON])
        print_json(outcome);
    else if (result == 0 && dirty_bytes)
        printf("%s; the cache holds %s of dirty data\n", success, size_text(dirty_bytes).text);
    else if (result == 0)
        puts(success);
    json_decref(outcome);
    return result < 0 ? report_failure(arguments, error.text) : EXIT_SUCCESS;
}
