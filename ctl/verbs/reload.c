/* `reload` has the daemon apply its config file, and says what changed and whom that affects. */
#include "verbs/verbs.h"

#include <stdio.h>

#include "access/daemon_call.h"
#include "access/guests.h"
#include "access/order.h"
#include "cli/output.h"
#include "cli/question.h"
#include "common/log.h"

static void print_changes(const struct arguments *arguments, const json_t *outcome, bool has_failed)
{
    const json_t *changes = json_object_get(outcome, "changes");
    if (!changes || arguments->options[OPTION_JSON])
        return;
    if (json_array_size(changes) == 0)
        puts("The config has the same settings as before. A reload still tries again whatever has "
             "failed.");
    else if (has_failed)
        puts("The config has these changes, but the error below says what did not take effect.");
    for (size_t i = 0; i < json_array_size(changes); i++) {
        char *sentence = must_strdup(json_string_value(json_array_get(changes, i)) ?: "");
        mask_controls(sentence);
        puts(sentence);
        free(sentence);
    }
    fflush(stdout);
}

static int run_dry(const struct arguments *arguments)
{
    struct daemon_call call = {.request.verb = CONTROL_PREVIEW};
    struct error error;
    int result = call_daemon(arguments, &call, &error);
    json_t *outcome = call.result ?: json_object();
    if (call.is_unknown_verb)
        error_set(&error, 0,
                  "The running daemon is too old for a dry run, and nothing was changed. Start "
                  "the installed release first, or use 'nbdcached --check'.");
    print_changes(arguments, outcome, result < 0);
    guests_warn(json_object_get(outcome, "guests"), "is connected, and would lose its disk");
    json_put_bool(outcome, "dry_run", true);
    return order_report(arguments, outcome, result < 0 ? error.text : NULL,
                        "This was a dry run, so nothing was changed.");
}

/* If the preview fails for another reason than the daemon's age, the reload will say why. */
static bool is_confirmed(const struct arguments *arguments)
{
    struct daemon_call call = {.request.verb = CONTROL_PREVIEW};
    struct error error;
    call_daemon(arguments, &call, &error);
    json_t *guests = call.is_unknown_verb ? guests_fetch(arguments)
                                          : json_incref(json_object_get(call.result, "guests"));
    bool agrees = json_array_size(guests) == 0;
    if (!agrees) {
        print_changes(arguments, call.result, false);
        guests_warn(guests, call.is_unknown_verb
                                ? "is connected, and the running daemon is too old to say whether "
                                  "it would lose its disk"
                                : "is connected, and would lose its disk");
        agrees = user_agrees("Reload anyway?");
    }
    json_decref(guests);
    json_decref(call.result);
    return agrees;
}

int run_reload(const struct arguments *arguments)
{
    struct error error;
    json_t *outcome;
    if (arguments->options[OPTION_DRY_RUN])
        return run_dry(arguments);
    if (may_ask(arguments) && !is_confirmed(arguments))
        return report_failure(arguments, "Nothing was changed.");
    int result = order_send(arguments, CONTROL_RELOAD, &outcome, &error);
    print_changes(arguments, outcome, result < 0);
    guests_warn(json_object_get(outcome, "guests"), "was connected, and has lost its disk");
    return order_report(arguments, outcome, result < 0 ? error.text : NULL, "reloaded");
}
