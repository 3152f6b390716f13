/* `health` says in one line whether all is well, for a monitoring system or a script. */
#include "verbs/verbs.h"

#include "access/daemon_call.h"
#include "cli/output.h"
#include "common/clock.h"
#include "common/log.h"
#include "view/problems.h"

#define PATIENCE_SECONDS 10

/* A daemon that is away or stuck is a problem like any other. */
static json_t *fetch_health(const struct arguments *arguments)
{
    struct error error;
    struct daemon_call call = {.request.verb = CONTROL_STATUS,
                               .deadline_ns = monotonic_ns() + PATIENCE_SECONDS * NS_PER_S};
    if (call_daemon(arguments, &call, &error) == 0 && !call.result)
        error_set(&error, 0, "the daemon did not answer within %d seconds", PATIENCE_SECONDS);
    json_t *health = call.result ? health_of(call.result) : health_without_daemon(error.text);
    json_decref(call.result);
    return health;
}

static void print_line(const json_t *health)
{
    const json_t *problems = json_object_get(health, "problems");
    size_t count = json_array_size(problems);
    char *line = count ? must_format("PROBLEM: %s", json_string_value(json_array_get(problems, 0)))
                       : must_format("OK: %s", json_text_at(health, "summary"));
    mask_controls(line);
    fputs(line, stdout);
    if (count > 1)
        printf(" 'nbdcachectl status' lists all %zu problems.", count);
    putchar('\n');
    free(line);
}

int run_health(const struct arguments *arguments)
{
    json_t *health = fetch_health(arguments);
    bool is_healthy = json_is_true(json_object_get(health, "healthy"));
    (arguments->options[OPTION_JSON] ? print_json : print_line)(health);
    json_decref(health);
    return is_healthy ? EXIT_SUCCESS : EXIT_FAILURE;
}
