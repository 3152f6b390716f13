#include "libvirt/move.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <sys/file.h>
#include <unistd.h>

#include "access/added.h"
#include "access/daemon_call.h"
#include "access/drain_progress.h"
#include "cli/output.h"
#include "cli/signals.h"
#include "common/progress.h"
#include "view/fetch.h"

static const struct {
    const char *outcome, *done, *planned;
} sentences[] = {
    {"attached", "is attached, as the client", "would be attached, as the client"},
    {"unchanged", "is attached already, as the client", "is attached already, as the client"},
    {"detached", "is detached from the client", "would be detached from the client"},
    {"leaving", "is being detached from the client", "would begin to be detached from the client"},
};

__attribute__((format(printf, 2, 0))) static void add_line(json_t *lines, const char *format,
                                                           va_list values)
{
    struct error line;
    vsnprintf(line.text, sizeof(line.text), format, values);
    json_array_append_new(lines, json_text(line.text));
}

void move_add_obstacle(struct move *move, const char *format, ...)
{
    va_list values;
    va_start(values, format);
    add_line(move->obstacles, format, values);
    va_end(values);
}

void move_add_note(struct move *move, const char *format, ...)
{
    va_list values;
    va_start(values, format);
    add_line(move->notes, format, values);
    va_end(values);
}

json_t *move_add_disk(struct move *move, const char *target, const char *client,
                      const char *outcome)
{
    json_t *entry = json_object();
    json_put_text(entry, "target", target);
    json_put_text(entry, "client", client);
    json_put_text(entry, "outcome", outcome);
    json_array_append_new(move->disks, entry);
    return entry;
}

void move_show_xml(json_t *entry, const char *key, xmlNode *disk)
{
    char *text = xml_print(disk);
    json_put_text(entry, key, text);
    free(text);
}

const json_t *move_find_client(const struct move *move, const char *name)
{
    size_t index;
    const json_t *client;
    json_array_foreach (json_object_get(move->status, "clients"), index, client)
        if (json_says(client, "name", name))
            return client;
    return NULL;
}

int move_check_interrupt(struct move *move)
{
    return poll(&(struct pollfd){move->signals, POLLIN, 0}, 1, 0) > 0
               ? error_set(&move->error, -EINTR, "interrupted")
               : 0;
}

static bool stop_waiting(struct daemon_call *call)
{
    (void)call;
    return false;
}

int move_write_back(struct move *move, enum control_verb verb, const char *client)
{
    struct daemon_call call = {.request.verb = verb,
                               .client = client,
                               .on_other_input = stop_waiting,
                               .other_fd = move->signals};
    int result = call_with_drain_progress(move->arguments, &call, "draining", &move->error);
    json_decref(call.result);
    return result ?: move_check_interrupt(move);
}

static int ask_daemon(struct move *move)
{
    json_decref(move->status);
    move->status = fetch_status(move->arguments, NULL, &move->error);
    return move->status ? 0 : -EIO;
}

/* Two moves at once could choose one name, or undo each other's work. Gives a descriptor. */
static int take_turn(struct move *move)
{
    char *path = must_format("%s/libvirt.lock", json_text_at(move->status, "run_dir"));
    int fd = open(path, O_RDWR | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0600);
    if (fd < 0 || flock(fd, LOCK_EX) < 0) {
        int cause = errno;
        if (fd >= 0)
            close(fd);
        fd = error_set(&move->error, -cause, "cannot lock %s: %s", path, strerror(cause));
    }
    free(path);
    return fd;
}

static int perform(struct move *move, int (*act)(struct move *move))
{
    const struct arguments *arguments = move->arguments;
    int lock = ask_daemon(move) ?: take_turn(move);
    if (lock < 0)
        return lock;
    move->folder = added_directory(arguments, &move->error);
    int result = move->folder ? ask_daemon(move) : -EIO;
    if (result == 0)
        result = domain_open(&move->domain, arguments->options[OPTION_CONNECT],
                             first_word(arguments), &move->error);
    if (result == 0) {
        sigset_t before;
        move->signals = hold_quitting_signals(&before);
        result = act(move);
        close(move->signals);
    }
    close(lock);
    if (result == 0 && json_array_size(move->obstacles))
        result = error_set(&move->error, -EBUSY, "nothing was changed");
    return result;
}

static void print_marked(char mark, const char *text)
{
    while (*text) {
        size_t length = strcspn(text, "\n");
        printf("%c %.*s\n", mark, (int)length, text);
        text += length + (text[length] != '\0');
    }
}

static void print_outcome(const struct move *move)
{
    size_t index;
    const json_t *entry;
    json_array_foreach (move->disks, index, entry) {
        for (size_t i = 0; i < ARRAY_LENGTH(sentences); i++)
            if (json_says(entry, "outcome", sentences[i].outcome))
                printf("%s %s %s.\n", json_text_at(entry, "target"),
                       move->is_dry ? sentences[i].planned : sentences[i].done,
                       json_text_at(entry, "client"));
        if (move->is_dry) {
            print_marked('-', json_text_at(entry, "before"));
            print_marked('+', json_text_at(entry, "after"));
        }
    }
    json_array_foreach (move->notes, index, entry)
        puts(json_string_value(entry));
}

static void print_as_json(const struct move *move, bool is_ok)
{
    json_t *outcome =
        json_pack("{s:b, s:o, s:b, s:b, s:O, s:O, s:O}", "ok", is_ok, "domain",
                  json_text(move->domain.name ?: first_word(move->arguments)), "running",
                  move->domain.running != NULL, "dry_run", move->is_dry, "disks", move->disks,
                  "obstacles", move->obstacles, "notes", move->notes);
    if (!is_ok)
        json_put_text(outcome, "error", move->error.text);
    print_json(outcome);
    json_decref(outcome);
}

int run_move(const struct arguments *arguments, int (*act)(struct move *move))
{
    struct move move = {.arguments = arguments,
                        .target = arguments->word_count > 1 ? arguments->words[1] : NULL,
                        .is_dry = arguments->options[OPTION_DRY_RUN],
                        .disks = json_array(),
                        .obstacles = json_array(),
                        .notes = json_array()};
    size_t index;
    const json_t *obstacle;
    int result = perform(&move, act);
    if (result < 0) {
        json_array_clear(move.disks);
        json_array_clear(move.notes);
    }
    if (arguments->options[OPTION_JSON])
        print_as_json(&move, result == 0);
    else
        print_outcome(&move);
    json_array_foreach (move.obstacles, index, obstacle)
        report_failure(arguments, json_string_value(obstacle));
    domain_close(&move.domain);
    free(move.folder);
    json_decref(move.status);
    json_decref(move.disks);
    json_decref(move.obstacles);
    json_decref(move.notes);
    return result < 0 ? report_failure(arguments, move.error.text) : EXIT_SUCCESS;
}
