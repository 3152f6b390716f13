/*
 * Parses nbdcachectl's command line and runs a verb. The tables of options and verbs drive the
 * parsing, the checks of usage and the help alike, so those cannot disagree.
 */
#include <getopt.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>

#include "access/output_guard.h"
#include "cli/output.h"
#include "cli/settings.h"
#include "common/choices.h"
#include "common/log.h"
#include "config/config.h"
#include "verbs/verbs.h"

#define WITH(option) (UINT64_C(1) << OPTION_##option)
#define EVERYWHERE                                                                                 \
    (WITH(CONFIG) | WITH(CACHE) | WITH(RUN_DIR) | WITH(JSON) | WITH(HELP) | WITH(VERSION))
#define READS_TRACES (WITH(FORMAT) | WITH(SKIP_BAD_ROWS) | WITH(UNITS) | WITH(TIME_UNIT))
/* The verb takes every key of a client as an option. */
#define WITH_SETTINGS (UINT64_C(1) << OPTIONS)
#define FIRST_OPTION_VALUE 256
#define PLAIN_WORD 1
#define SUMMARY_COLUMN 22

static const struct {
    const char *name, *value, *help;
} options[OPTIONS] = {
    [OPTION_CONFIG] = {"config", "FILE", "use this config (-c), not " CONFIG_DEFAULT_PATH},
    [OPTION_RUN_DIR] = {"run-dir", "DIR", "use the daemon whose sockets are there"},
    [OPTION_JSON] = {"json", NULL, "print JSON"},
    [OPTION_HELP] = {"help", NULL, "say more about a verb"},
    [OPTION_VERSION] = {"version", NULL, "print the release"},
    [OPTION_KEEP_DIRTY] = {"keep-dirty", NULL, "stop at once; dirty data stays in the cache"},
    [OPTION_YES] = {"yes", NULL, "do not ask before guests lose their disks"},
    [OPTION_CACHE] = {"cache", "FILE", "use this cache, for a daemon with no config"},
    [OPTION_DISCARD] = {"discard", NULL, "drop that client's dirty data for good"},
    [OPTION_FORCE] = {"force", NULL, "go ahead although it may destroy data"},
    [OPTION_MOVED] = {"moved", NULL, "the disk moved with the cache; compare their contents"},
    [OPTION_SALVAGE] = {"salvage", NULL, "use what is left of a damaged journal"},
    [OPTION_FORMAT] = {"format", "NAME", "name the trace's format, if it is not recognised"},
    [OPTION_SKIP_BAD_ROWS] = {"skip-bad-rows", NULL, "count bad rows instead of stopping"},
    [OPTION_UNITS] = {"units", "UNIT[,UNIT]", "read offsets and sizes as bytes or as sectors"},
    [OPTION_TIME_UNIT] = {"time-unit", "UNIT", "read times as s, ms, us, ns or 100ns"},
    [OPTION_SAMPLED] = {"sampled", NULL, "estimate in bounded memory, for large traces"},
    [OPTION_CACHE_SIZE] = {"cache-size", "SIZE,...",
                           "simulate caches with this much room for data"},
    [OPTION_RAM] = {"ram", "SIZE", "add a read cache of this size in memory"},
    [OPTION_SSD_SPEEDS] = {"ssd-speeds", "FACTOR,...",
                           "simulate SSDs with these speeds; 1 is the usual"},
    [OPTION_DISK] = {"disk", "KIND", "simulate the disks as hdd (the default) or ssd"},
    [OPTION_SPACING] = {"spacing", "TIME", "keep each client's requests at least this far apart"},
    [OPTION_PARTITIONER] = {"partitioner", "NAME,...",
                            "compare these ways to divide the cache, or \"all\""},
    [OPTION_WRITE_POLICY] = {"write-policy", "NAME", "handle writes by auto, wb, wt, ro or off"},
    [OPTION_EVICTION] = {"eviction", "NAME", "evict by auto, lru, fifo, arc, car or s3fifo"},
    [OPTION_PLAIN] = {"plain", NULL, "cache every block, and read nothing ahead"},
    [OPTION_WRITE_BUDGET] = {"write-budget", "SIZE",
                             "limit a day's SSD writes, as in 200G or 0.5DWPD"},
    [OPTION_EPOCH] = {"epoch", "TIME", "make a new plan this often (default 60s)"},
    [OPTION_OVERWRITE] = {"overwrite", NULL, "agree to destroy the data on that disk"},
    [OPTION_TIMED] = {"timed", NULL, "keep the trace's times, so that requests overlap"},
    [OPTION_DEPTH] = {"depth", "N", "keep N requests in flight (1, or 64 if timed)"},
    [OPTION_VERIFY] = {"verify", NULL, "check each read against what was there before"},
    [OPTION_WRAP] = {"wrap", NULL, "fold offsets into a disk that is too small"},
    [OPTION_VOLUME] = {"volume", "NAME", "play only this volume of the trace"},
    [OPTION_OUTPUT] = {"output", "FILE", "write to this file (-o), not to standard output"},
    [OPTION_DURATION] = {"duration", "TIME", "stop after this long"},
    [OPTION_COUNT] = {"count", "N", "stop after this many requests or updates"},
    [OPTION_FLUSHES] = {"flushes", NULL, "also record flushes and FUA"},
    [OPTION_INTERVAL] = {"interval", "TIME", "update this often (default 1s)"},
    [OPTION_REPORT] = {"report", "FILE", "also write an HTML report there"},
    [OPTION_WARM] = {"warm", "FILE", "load the ranges listed there; \"-\" is standard input"},
    [OPTION_WAIT] = {"wait", NULL, "wait until they are loaded"},
    [OPTION_RECONNECT] = {"reconnect", NULL,
                          "then end its connections, so that qemu learns the size"},
    [OPTION_SOCKET] = {"socket", "PATH", "listen there, not where Docker looks for plugins"},
    [OPTION_CONNECT] = {"connect", "URI", "use this libvirt, not the one that virsh would"},
    [OPTION_DRY_RUN] = {"dry-run", NULL, "show the change, and do not make it"},
    [OPTION_MKFS] = {"mkfs", NULL, "make ext4 first if the disk is blank"},
    [OPTION_SIZE] = {"size", "SIZE", "create the disk, as a sparse image of this size"},
};

static const struct verb {
    const char *name, *words;
    size_t least_words, most_words;
    uint64_t options;
    verb_function *run;
    const char *summary, *example;
} verbs[] = {
    {"status", "[CLIENT]", 0, 1, 0, run_status, "show the cache and its clients", "status --json"},
    {"health", "", 0, 0, 0, run_health, "say in one line whether all is well", "health --json"},
    {"top", "[CLIENT]", 0, 1, WITH(INTERVAL) | WITH(COUNT), run_top, "show the status live",
     "top --interval 5s"},
    {"explain", "[CLIENT]", 0, 1, 0, run_explain, "say what the daemon has decided, and why",
     "explain db"},
    {"metrics", "", 0, 0, 0, run_metrics, "print the figures for Prometheus",
     "metrics > nbdcache.prom"},
    {"report", "[FILE]", 0, 1, WITH(OUTPUT), run_report,
     "write an HTML page about the cache or a simulation", "report -o cache.html"},
    {"add", "NAME DISK", 2, 2, WITH(SIZE) | WITH_SETTINGS, run_add,
     "put a disk behind the cache, and print its URI",
     "add db /hdd/db.qcow2 --format qcow2 --size 20G"},
    {"remove", "CLIENT", 1, 1, WITH(FORCE), run_remove,
     "take an added disk out of the cache, and keep it", "remove db"},
    {"attach", "DOMAIN [TARGET]", 1, 2, WITH(CONNECT) | WITH(DRY_RUN) | WITH_SETTINGS, run_attach,
     "put a libvirt domain's disks behind the cache", "attach --dry-run web"},
    {"detach", "DOMAIN [TARGET]", 1, 2, WITH(CONNECT) | WITH(DRY_RUN), run_detach,
     "take a libvirt domain's disks out of the cache", "detach web vdb"},
    {"reload", "", 0, 0, WITH(DRY_RUN) | WITH(YES), run_reload,
     "apply the config file, and report the outcome", "reload"},
    {"restart", "", 0, 0, 0, run_restart, "start the installed daemon anew, and keep the guests",
     "restart"},
    {"drain", "[CLIENT]", 0, 1, 0, run_drain, "write dirty data back, and go on serving",
     "drain db"},
    {"release", "CLIENT", 1, 1, WITH(FORCE), run_release,
     "make an image complete and free for other tools", "release db"},
    {"resize", "CLIENT [+]SIZE", 2, 2, WITH(RECONNECT), run_resize,
     "grow a disk, with its guest running and its cache kept", "resize db +10G"},
    {"freeze", "CLIENT... -- COMMAND...", 2, SIZE_MAX, 0, run_freeze,
     "hold disks still and complete while a command copies them",
     "freeze db -- cp /hdd/db.raw /backup/db.raw"},
    {"stop", "", 0, 0, WITH(KEEP_DIRTY) | WITH(YES), run_stop,
     "write dirty data back, and stop the daemon", "stop --keep-dirty"},
    {"hotset", "CLIENT", 1, 1, WITH(OUTPUT) | WITH(WARM) | WITH(WAIT), run_hotset,
     "list what a client has cached, or load such a list",
     "hotset db | ssh other nbdcachectl hotset db --warm -"},
    {"mount", "CLIENT DIR", 2, 2, WITH(MKFS), run_mount,
     "mount a client's file system, for a container", "mount --mkfs db /srv/db"},
    {"unmount", "DIR", 1, 1, 0, run_unmount, "unmount a client's file system", "unmount /srv/db"},
    {"volumes", "DIRECTORY", 1, 1, WITH(SOCKET), run_volumes,
     "run the volume plugin for Docker and Podman", "volumes /hdd/volumes"},
    {"trace", "[CLIENT]", 0, 1, WITH(OUTPUT) | WITH(DURATION) | WITH(COUNT) | WITH(FLUSHES),
     run_trace, "record live requests until Ctrl-C", "trace db --duration 1h -o db.csv"},
    {"check", "", 0, 0, WITH(SALVAGE), run_check, "verify a stopped cache, and list its dirty data",
     "check --cache /ssd/cache.img"},
    {"recover", "[CLIENT]", 0, 1, WITH(SALVAGE) | WITH(DISCARD) | WITH(FORCE) | WITH(MOVED),
     run_recover, "write back the data of a stopped cache or refused disk",
     "recover --discard old-vm"},
    {"analyze", "TRACE", 1, 1, READS_TRACES | WITH(SAMPLED), run_analyze,
     "show how much cache a trace of requests could use", "analyze db.csv"},
    {"simulate", "TRACE...", 1, CLIENTS_MAX,
     READS_TRACES | WITH(CACHE_SIZE) | WITH(RAM) | WITH(PARTITIONER) | WITH(WRITE_POLICY) |
         WITH(EVICTION) | WITH(PLAIN) | WITH(WRITE_BUDGET) | WITH(EPOCH) | WITH(SSD_SPEEDS) |
         WITH(REPORT) | WITH(TIMED) | WITH(DISK) | WITH(SPACING),
     run_simulate, "play traces through a simulated cache",
     "simulate --cache-size 1G,8G web.csv db.csv"},
    {"replay", "TRACE URI", 2, 2,
     READS_TRACES | WITH(OVERWRITE) | WITH(FORCE) | WITH(TIMED) | WITH(DEPTH) | WITH(VERIFY) |
         WITH(WRAP) | WITH(VOLUME),
     run_replay, "play a trace against an NBD server",
     "replay --overwrite db.csv nbd://localhost/scratch"},
};

static const char needs_command[] =
    "freeze needs \"--\" and then a command, as in: freeze db -- cp db.raw copy.raw";

static void print_options(uint64_t which)
{
    for (size_t i = 0; i < OPTIONS; i++) {
        char left[40];
        snprintf(left, sizeof(left), "--%s %s", options[i].name, options[i].value ?: "");
        if (which >> i & 1)
            printf("  %-22s %s\n", left, options[i].help);
    }
}

static void print_verb(const struct verb *verb)
{
    int width = printf("  %-8s %s", verb->name, verb->words);
    if (width >= SUMMARY_COLUMN) {
        putchar('\n');
        width = 0;
    }
    printf("%*s%s\n", SUMMARY_COLUMN - width, "", verb->summary);
}

static int print_help(const struct verb *verb)
{
    if (verb) {
        printf("usage: nbdcachectl [-c FILE] %s [OPTION...] %s\n\n%s: %s.\n\n", verb->name,
               verb->words, verb->name, verb->summary);
        print_options(verb->options | WITH(CONFIG) | WITH(JSON));
        if (verb->options & WITH_SETTINGS)
            settings_print_help();
        printf("\nexample: nbdcachectl %s\n", verb->example);
        return EXIT_SUCCESS;
    }
    printf(
        "usage: nbdcachectl [-c FILE] VERB [OPTION...]\n\n"
        "A client is a disk behind the cache. Its data is dirty while it is only on the\nSSD.\n\n");
    for (size_t i = 0; i < ARRAY_LENGTH(verbs); i++)
        print_verb(&verbs[i]);
    printf("\n");
    print_options(EVERYWHERE);
    printf("\n'nbdcachectl VERB --help' has a verb's options and an example.\n");
    return EXIT_SUCCESS;
}

/* The words are gathered at the front of argv, behind the place that getopt has reached. */
static bool parse_options(int argc, char **argv, struct arguments *arguments)
{
    struct option table[OPTIONS + SETTING_OPTIONS_MAX + 1] = {0};
    for (int i = 0; i < OPTIONS; i++)
        table[i] =
            (struct option){options[i].name, options[i].value ? required_argument : no_argument,
                            NULL, FIRST_OPTION_VALUE + i};
    settings_extend_table(table, OPTIONS);
    arguments->words = argv + 1;
    for (int value, row = 0; (value = getopt_long(argc, argv, "-c:o:h", table, &row)) != -1;) {
        if (value == '?')
            return false;
        if (value == PLAIN_WORD) {
            arguments->words[arguments->word_count++] = optarg;
            continue;
        }
        if (value >= FIRST_OPTION_VALUE)
            settings_note(arguments, table[row].name, optarg);
        if (value >= FIRST_SETTING_VALUE) {
            arguments->setting_option = table[row].name;
            continue;
        }
        int id = value == 'c'   ? OPTION_CONFIG
                 : value == 'o' ? OPTION_OUTPUT
                 : value == 'h' ? OPTION_HELP
                                : value - FIRST_OPTION_VALUE;
        char *before = arguments->options[id];
        bool joins = before && (id == OPTION_CACHE_SIZE || id == OPTION_PARTITIONER);
        arguments->options[id] = must_format("%s%s%s", joins ? before : "", joins ? "," : "",
                                             options[id].value ? optarg : "");
        free(before);
    }
    arguments->trailing_count = (size_t)(argc - optind);
    while (optind < argc)
        arguments->words[arguments->word_count++] = argv[optind++];
    arguments->words[arguments->word_count] = NULL;
    return true;
}

static const char *take_word(struct arguments *arguments)
{
    return arguments->word_count ? (arguments->word_count--, *arguments->words++) : NULL;
}

/* No verb takes both options. Those that work on files alone leave the daemon in peace. */
static int check_output(const struct verb *verb, const struct arguments *arguments,
                        struct error *error)
{
    const char *report = arguments->options[OPTION_REPORT];
    bool uses_daemon = !report && !(verb->run == run_report && arguments->word_count);
    return output_guard_check(arguments, report ?: arguments->options[OPTION_OUTPUT], uses_daemon,
                              error);
}

static int run_verb(const struct verb *verb, struct arguments *arguments)
{
    arguments->verb = verb->name;
    if (verb->run == run_freeze && arguments->trailing_count == 0)
        return report_misuse(arguments, "%s", needs_command);
    bool takes_settings = verb->options & WITH_SETTINGS;
    if (arguments->setting_option && !takes_settings)
        return report_misuse(arguments, "%s does not take --%s", verb->name,
                             arguments->setting_option);
    for (size_t i = 0; i < OPTIONS; i++)
        if (arguments->options[i] && !((verb->options | EVERYWHERE) >> i & 1) &&
            !(takes_settings && is_setting_option(options[i].name)))
            return report_misuse(arguments, "%s does not take --%s", verb->name, options[i].name);
    if (arguments->word_count < verb->least_words || arguments->word_count > verb->most_words)
        return report_misuse(arguments, "usage: nbdcachectl %s [OPTION...] %s", verb->name,
                             verb->words);
    struct error error;
    if (check_output(verb, arguments, &error) < 0)
        return report_misuse(arguments, "%s", error.text);
    int status = verb->run(arguments);
    if (fflush(stdout) == 0 && !ferror(stdout))
        return status;
    log_error("cannot write the output");
    return EXIT_FAILURE;
}

static int dispatch(struct arguments *arguments)
{
    const char *name = take_word(arguments);
    bool wants_help = arguments->options[OPTION_HELP] || (name && strcmp(name, "help") == 0);
    struct choices choices;
    if (arguments->options[OPTION_VERSION])
        return puts("nbdcachectl " NBDCACHE_VERSION) < 0;
    if (name && strcmp(name, "help") == 0)
        name = take_word(arguments);
    if (!name)
        return wants_help
                   ? print_help(NULL)
                   : report_misuse(arguments, "usage: nbdcachectl [-c FILE] VERB [OPTION...]");
    choices_begin(&choices, name);
    for (const struct verb *verb = verbs; verb < verbs + ARRAY_LENGTH(verbs); verb++) {
        if (strcmp(verb->name, name) == 0)
            return wants_help ? print_help(verb) : run_verb(verb, arguments);
        choices_add(&choices, verb->name);
    }
    return report_misuse(arguments, "\"%.40s\" is not a verb; %s", name, choices_hint(&choices));
}

/* With no "--", the options of a freeze's command are taken for ours. */
static int report_bad_options(struct arguments *arguments)
{
    bool is_freeze = arguments->word_count > 2 && strcmp(arguments->words[0], "freeze") == 0;
    return report_misuse(arguments, "the options are wrong%s%s", is_freeze ? "; " : "",
                         is_freeze ? needs_command : "");
}

int main(int argc, char **argv)
{
    struct arguments arguments = {0};
    signal(SIGXFSZ, SIG_IGN);
    int status = parse_options(argc, argv, &arguments) ? dispatch(&arguments)
                                                       : report_bad_options(&arguments);
    for (size_t i = 0; i < OPTIONS; i++)
        free(arguments.options[i]);
    free(arguments.settings);
    return status;
}
