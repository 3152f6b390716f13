/*
 * `freeze` runs a command while the daemon holds disks still. It succeeds only if the daemon
 * confirms, after the command has ended, that they were still the whole time.
 */
#include "verbs/verbs.h"

#include <errno.h>
#include <stdio.h>
#include <sys/socket.h>
#include <unistd.h>

#include "access/daemon_call.h"
#include "access/drain_progress.h"
#include "cli/command.h"
#include "cli/output.h"
#include "common/progress.h"
#include "config/config.h"
#include "libvirt/usage.h"

enum freeze_stage {
    FREEZE_PREPARING,
    FREEZE_RUNNING,
    FREEZE_THAWING, /* the command has ended, or could not start */
};

struct freeze {
    struct daemon_call call;
    enum freeze_stage stage;
    struct progress progress;
    uint64_t most_dirty_bytes;
    char *const *words;
    int output;
    struct command command;
    struct error start_error;
    bool was_interrupted;
};

static void ask_for_thaw(struct freeze *freeze)
{
    freeze->stage = FREEZE_THAWING;
    send(freeze->call.socket, "\n", 1, MSG_NOSIGNAL);
}

static bool on_signal(struct daemon_call *call)
{
    struct freeze *freeze = CONTAINER_OF(call, struct freeze, call);
    enum command_event event = command_take_signal(&freeze->command);
    if (event == COMMAND_ENDED && freeze->stage == FREEZE_RUNNING)
        ask_for_thaw(freeze);
    freeze->was_interrupted = event == COMMAND_INTERRUPTED;
    return !freeze->was_interrupted;
}

static void start_command(struct freeze *freeze)
{
    progress_end(&freeze->progress);
    freeze->stage = FREEZE_RUNNING;
    if (command_start(&freeze->command, freeze->words, freeze->output, &freeze->start_error) < 0)
        ask_for_thaw(freeze);
    freeze->call.other_fd = freeze->command.signals;
    freeze->call.on_other_input = on_signal;
}

static bool on_message(struct daemon_call *call, json_t *message)
{
    struct freeze *freeze = CONTAINER_OF(call, struct freeze, call);
    if (freeze->stage != FREEZE_PREPARING)
        return true;
    if (json_object_get(message, "frozen"))
        start_command(freeze);
    else
        drain_progress_show(&freeze->progress, &freeze->most_dirty_bytes, message);
    return true;
}

static int add_client(struct control_request *request, const char *name, struct error *error)
{
    if (!is_client_name(name))
        return error_set(error, -EINVAL, "\"%.80s\" is not the name of a client", name);
    for (size_t i = 0; i < request->client_count; i++)
        if (strcmp(request->clients[i], name) == 0)
            return 0;
    snprintf(request->clients[request->client_count++], sizeof(*request->clients), "%s", name);
    return 0;
}

/* The disks held still only if the daemon says so after the command has ended. */
static int hold_still(const struct arguments *arguments, struct freeze *freeze, struct error *error)
{
    int result = call_daemon(arguments, &freeze->call, error);
    if (freeze->was_interrupted)
        result = error_set(error, -EINTR, "interrupted by a signal");
    else if (result == 0 && freeze->stage != FREEZE_THAWING)
        result = error_set(error, -EPROTO, "the daemon ended the freeze early; see its log");
    if (freeze->stage == FREEZE_PREPARING) {
        progress_end(&freeze->progress);
        error_append(error, "\n", "the command was not run");
    } else if (result < 0) {
        command_stop(&freeze->command);
        error_append(error, "\n",
                     "THE FREEZE FAILED: do not trust what the command copied; delete it, and "
                     "try again");
    }
    return result;
}

static int judge_command(const struct freeze *freeze, struct error *error)
{
    if (freeze->start_error.text[0])
        return error_set(error, -EIO, "%s (status %d)", freeze->start_error.text,
                         freeze->command.status);
    if (freeze->command.status)
        return error_set(error, -EIO, "the disks held still, but %.200s failed with status %d",
                         freeze->words[0], freeze->command.status);
    return 0;
}

static void print_outcome(const struct freeze *freeze, bool held_still, const char *error)
{
    json_t *outcome =
        json_is_object(freeze->call.result) ? json_incref(freeze->call.result) : json_object();
    bool has_status = freeze->stage != FREEZE_PREPARING && !freeze->command.pid;
    json_put_bool(outcome, "ok", !error);
    json_put_bool(outcome, "held_still", held_still);
    json_object_set_new(outcome, "command_status",
                        has_status ? json_integer(freeze->command.status) : json_null());
    if (error)
        json_put_text(outcome, "error", error);
    print_json(outcome);
    json_decref(outcome);
}

int run_freeze(const struct arguments *arguments)
{
    if (arguments->word_count <= arguments->trailing_count)
        return report_misuse(arguments, "name the clients to freeze before \"--\"");
    size_t name_count = arguments->word_count - arguments->trailing_count;
    if (name_count > CONTROL_CLIENTS_MAX)
        return report_misuse(arguments, "one freeze takes at most %u clients", CONTROL_CLIENTS_MAX);
    bool wants_json = arguments->options[OPTION_JSON];
    /* Standard output is the command's alone, or else the JSON's alone. */
    struct freeze freeze = {.call = {.request.verb = CONTROL_FREEZE, .on_message = on_message},
                            .progress = progress_begin("draining"),
                            .words = arguments->words + name_count,
                            .output = wants_json ? STDERR_FILENO : STDOUT_FILENO};
    struct error error;
    int result = 0;
    for (size_t i = 0; i < name_count && result == 0; i++)
        result = add_client(&freeze.call.request, arguments->words[i], &error)
                     ?: check_domain_keeps_off_image(arguments, arguments->words[i], &error);
    bool held_still = result == 0 && hold_still(arguments, &freeze, &error) == 0;
    bool is_done = held_still && judge_command(&freeze, &error) == 0;
    if (wants_json)
        print_outcome(&freeze, held_still, is_done ? NULL : error.text);
    json_decref(freeze.call.result);
    return is_done ? EXIT_SUCCESS : report_failure(arguments, error.text);
}
