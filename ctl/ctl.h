/* What nbdcachectl's verbs share. Each verb gives the exit status. */
#pragma once

#include "common/json.h"
#include "config/config.h"
#include "control/protocol.h"

#define EXIT_USAGE 2

enum option_id {
    OPTION_CONFIG,
    OPTION_RUN_DIR,
    OPTION_JSON,
    OPTION_HELP,
    OPTION_VERSION,
    OPTION_KEEP_DIRTY,
    OPTION_CACHE,
    OPTION_DISCARD,
    OPTION_FORCE,
    OPTION_MOVED,
    OPTION_SALVAGE,
    OPTION_FORMAT,
    OPTION_SKIP_BAD_ROWS,
    OPTION_SAMPLED,
    OPTION_CACHE_SIZE,
    OPTION_RAM,
    OPTION_SSD_SPEEDS,
    OPTION_PARTITIONER,
    OPTION_WRITE_POLICY,
    OPTION_EVICTION,
    OPTION_PLAIN,
    OPTION_WRITE_BUDGET,
    OPTION_EPOCH,
    OPTION_OVERWRITE,
    OPTION_TIMED,
    OPTION_DEPTH,
    OPTION_VERIFY,
    OPTION_WRAP,
    OPTION_VOLUME,
    OPTION_OUTPUT,
    OPTION_DURATION,
    OPTION_COUNT,
    OPTION_INTERVAL,
    OPTION_REPORT,
    OPTION_WARM,
    OPTION_WAIT,
    OPTION_MKFS,
    OPTIONS,
};

struct arguments {
    const char *verb;
    char *options[OPTIONS]; /* NULL if absent, empty for a switch; repeats are joined by commas */
    char **words;
    size_t word_count;
    size_t trailing_count; /* so many of the words came after "--" */
};

typedef int verb_function(const struct arguments *arguments);
verb_function run_status, run_explain, run_metrics, run_reload, run_drain, run_stop, run_trace,
    run_check, run_recover, run_analyze, run_simulate, run_replay, run_top, run_report, run_hotset,
    run_mount, run_unmount, run_release, run_freeze;

/* output.c: these give EXIT_FAILURE and EXIT_USAGE. */
int report_failure(const struct arguments *arguments, const char *text);
int report_misuse(const struct arguments *arguments, const char *format, ...) PRINTF_LIKE(2);
/* The value is a json_t; the type fits save_file. */
void write_json(FILE *stream, const void *value);
void print_json(const json_t *value);
/* "-" if the whole is 0. */
const char *percent_text(uint64_t part, uint64_t whole, char text[8]);

/* files.c */
/* "-" and NULL are, here and below. */
bool is_standard_stream(const char *path);
/* NULL on an error. */
json_t *load_json(const char *path, uint64_t most_bytes, struct error *error);
int save_file(const char *path, void (*write)(FILE *stream, const void *content),
              const void *content, struct error *error);

/* daemon_call.c */
struct daemon_call {
    struct control_request request;
    const char *client; /* optional; it is checked, and put into the request */
    /* Optional. False ends the call early, without an error. */
    bool (*on_message)(struct daemon_call *call, json_t *message);
    uint64_t deadline_ns; /* optional, and ends it in the same way, as SIGINT then does */
    json_t *result;       /* the caller's to release */
    int socket;           /* to the daemon, for the callbacks */
    /* Optional, and a callback may set it: for input on other_fd. False ends the call early. */
    bool (*on_other_input)(struct daemon_call *call);
    int other_fd;
    bool found_no_daemon; /* the call failed because none is running */
};

static inline const char *first_word(const struct arguments *arguments)
{
    return arguments->word_count ? arguments->words[0] : NULL;
}

int call_daemon(const struct arguments *arguments, struct daemon_call *call, struct error *error);
/* From --cache, -c, or the default file if there is one; otherwise NULL with an empty error. */
struct config *find_config(const struct arguments *arguments, struct error *error);
