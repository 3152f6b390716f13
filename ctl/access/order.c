#include "access/order.h"

#include <stdio.h>

#include "access/daemon_call.h"
#include "access/drain_progress.h"
#include "cli/output.h"
#include "common/units.h"

int order_send(const struct arguments *arguments, enum control_verb verb, json_t **outcome,
               struct error *error)
{
    struct daemon_call call = {.request = {.verb = verb,
                                           .keep_dirty = arguments->options[OPTION_KEEP_DIRTY],
                                           .force = arguments->options[OPTION_FORCE]},
                               .client = first_word(arguments)};
    int result = call_with_drain_progress(arguments, &call, "draining", error);
    *outcome = call.result ?: json_object();
    return result;
}

int order_report(const struct arguments *arguments, json_t *outcome, const char *failure,
                 const char *success)
{
    uint64_t dirty_bytes = json_count_at(outcome, "dirty_bytes");
    json_put_bool(outcome, "ok", !failure);
    if (failure)
        json_put_text(outcome, "error", failure);
    if (arguments->options[OPTION_JSON])
        print_json(outcome);
    else if (!failure && dirty_bytes)
        printf("%s; the cache holds %s of dirty data\n", success, size_text(dirty_bytes).text);
    else if (!failure)
        puts(success);
    json_decref(outcome);
    return failure ? report_failure(arguments, failure) : EXIT_SUCCESS;
}

int order_daemon(const struct arguments *arguments, enum control_verb verb, const char *success)
{
    struct error error;
    json_t *outcome;
    int result = order_send(arguments, verb, &outcome, &error);
    return order_report(arguments, outcome, result < 0 ? error.text : NULL, success);
}
