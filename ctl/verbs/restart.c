/* `restart` has the installed nbdcached take over from the running one, and reports the outcome. */
#include "verbs/verbs.h"

#include <errno.h>
#include <stdio.h>

#include "access/daemon_call.h"
#include "cli/output.h"
#include "common/clock.h"

/* Longer than all of the daemon's own limits together. Only a cache device that hangs gets here. */
#define PATIENCE_NS (120 * NS_PER_S)

static int restart_daemon(const struct arguments *arguments, struct daemon_call *call,
                          struct error *error)
{
    int result = call_daemon(arguments, call, error);
    if (result < 0 && strstr(error->text, "does not know that verb"))
        return error_set(error, result,
                         "the running daemon is of a release that cannot restart in place, and it "
                         "goes on. This once, run 'nbdcachectl drain' and then stop and start it, "
                         "as with 'systemctl restart nbdcache'; guests are disconnected meanwhile");
    if (result == 0 && !call->result)
        return error_set(error, -ETIMEDOUT,
                         "the restart has no outcome yet, and goes on; see the daemon's log");
    return result;
}

int run_restart(const struct arguments *arguments)
{
    struct daemon_call call = {.request.verb = CONTROL_RESTART,
                               .deadline_ns = monotonic_ns() + PATIENCE_NS};
    struct error error;
    int result = restart_daemon(arguments, &call, &error);
    json_t *outcome = call.result ?: json_pack("{s:b}", "restarted", false);
    json_put_bool(outcome, "ok", result == 0);
    if (result < 0)
        json_put_text(outcome, "error", error.text);
    if (arguments->options[OPTION_JSON])
        print_json(outcome);
    else if (result == 0)
        printf("restarted as release %s; guests waited for %.0f ms\n",
               json_text_at(outcome, "version"), 1000 * json_real_at(outcome, "pause_seconds"));
    json_decref(outcome);
    return result < 0 ? report_failure(arguments, error.text) : EXIT_SUCCESS;
}
