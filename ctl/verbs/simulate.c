/*
 * `simulate` runs traces through one simulation for each cache size and partitioner. It merges the
 * traces by time and feeds all simulations in one pass, so a trace may come from a pipe.
 */
#include "verbs/verbs.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

#include "cli/files.h"
#include "cli/output.h"
#include "common/log.h"
#include "common/progress.h"
#include "common/units.h"
#include "report/report.h"
#include "simulate/simulation.h"
#include "simulate/tables.h"
#include "trace/spacing.h"

#define RUNS_MAX 256U
#define CACHE_BYTES_MAX (15 * TIB)
#define SPACING_NS_MAX (60 * NS_PER_S)

struct feed {
    struct trace trace;
    struct spacing spacing;
    struct trace_request next;
    bool has_next;
    size_t known_volumes, clients[CLIENTS_MAX]; /* by volume */
};

struct study {
    const struct arguments *arguments;
    struct config *config;
    struct hardware hardware;
    uint64_t spacing_ns;
    struct simulation *runs[RUNS_MAX];
    size_t run_count;
    struct feed *feeds;
    size_t feed_count, client_count;
    bool is_matched[CLIENTS_MAX]; /* for each client of the config */
};

/* The command line wins over the config. */
static int take_options(struct study *study, struct error *error)
{
    char *const *options = study->arguments->options;
    struct config *config = study->config;
    int result = 0;
    config->policy.plain |= options[OPTION_PLAIN] != NULL;
    if (options[OPTION_EPOCH] &&
        (!parse_duration(options[OPTION_EPOCH], &config->policy.epoch_ns) ||
         config->policy.epoch_ns < NS_PER_MS))
        return error_set(error, -EINVAL, "--epoch needs a time of 1ms or more, such as 5m");
    if (options[OPTION_RAM] && !parse_size(options[OPTION_RAM], &config->engine.ram_bytes))
        return error_set(error, -EINVAL, "--ram needs a size, such as 64M");
    if (options[OPTION_SPACING] && (!parse_duration(options[OPTION_SPACING], &study->spacing_ns) ||
                                    study->spacing_ns > SPACING_NS_MAX))
        return error_set(error, -EINVAL, "--spacing needs a time of up to 1m, such as 15ms");
    if (options[OPTION_WRITE_BUDGET])
        result = parse_budget(options[OPTION_WRITE_BUDGET], &config->engine.write_budget, error);
    if (result == 0 && options[OPTION_WRITE_POLICY])
        result = parse_write_policy(options[OPTION_WRITE_POLICY], &config->write_policy, error);
    if (result == 0 && options[OPTION_EVICTION])
        result = parse_eviction(options[OPTION_EVICTION], &config->eviction, error);
    for (size_t i = 0; i < config->client_count; i++) {
        struct client_settings *settings = &config->clients[i].settings;
        settings->write_policy =
            options[OPTION_WRITE_POLICY] ? config->write_policy : settings->write_policy;
        settings->eviction = options[OPTION_EVICTION] ? config->eviction : settings->eviction;
    }
    return result;
}

/* The config's devices give the shares of the SSDs, and --ssd-speeds their speeds. */
static int take_hardware(struct study *study, struct error *error)
{
    const struct config *config = study->config;
    struct hardware *hardware = &study->hardware;
    const char *option = study->arguments->options[OPTION_SSD_SPEEDS];
    char *speeds = must_strdup(option ?: ""), *rest = option ? speeds : NULL;
    bool is_valid = true, has_sizes = config->device_count > 0;
    uint64_t bytes = 0;
    for (const char *text; is_valid && (text = strsep(&rest, ","));) {
        double speed = 0;
        is_valid = hardware->ssd_count < CACHE_DEVICES_MAX && parse_number(text, &speed) &&
                   speed >= 0.001 && speed <= 1000;
        if (is_valid)
            hardware->speeds[hardware->ssd_count++] = speed;
    }
    free(speeds);
    if (!is_valid)
        return error_set(error, -EINVAL,
                         "--ssd-speeds needs up to %u factors from 0.001 to 1000, such as 1,0.25",
                         CACHE_DEVICES_MAX);
    while (hardware->ssd_count < max_u64(config->device_count, 1))
        hardware->speeds[hardware->ssd_count++] = 1;
    for (unsigned i = 0; i < hardware->ssd_count; i++) {
        has_sizes &= config->devices[i].size_bytes > 0;
        bytes += config->devices[i].size_bytes;
    }
    for (unsigned i = 0; i < hardware->ssd_count; i++)
        hardware->shares[i] = has_sizes ? (double)config->devices[i].size_bytes / (double)bytes
                                        : 1.0 / hardware->ssd_count;
    hardware->takes_time = study->arguments->options[OPTION_TIMED];
    const char *disk = study->arguments->options[OPTION_DISK] ?: "hdd";
    hardware->disks_are_ssds = strcasecmp(disk, "ssd") == 0;
    if (!hardware->disks_are_ssds && strcasecmp(disk, "hdd") != 0)
        return error_set(error, -EINVAL, "--disk needs hdd or ssd");
    return 0;
}

static int add_run(struct study *study, uint64_t cache_bytes, const struct partitioner *partitioner,
                   struct error *error)
{
    uint64_t reserved = 0;
    for (size_t i = 0; i < study->config->client_count; i++)
        reserved += amount_bytes(study->config->clients[i].settings.min, cache_bytes);
    if (reserved > cache_bytes)
        return error_set(error, -EINVAL, "the clients' values of min add up to more than %s",
                         size_text(cache_bytes).text);
    if (study->run_count == RUNS_MAX)
        return error_set(error, -EINVAL, "at most %u runs can be compared at once", RUNS_MAX);
    study->runs[study->run_count] =
        simulation_new(study->config, &study->hardware, cache_bytes, partitioner, error);
    return study->runs[study->run_count] ? (study->run_count++, 0) : -EINVAL;
}

static int add_runs_of_size(struct study *study, uint64_t cache_bytes, struct error *error)
{
    const struct partitioner *partitioner = study->config->policy.partitioner;
    char *names = must_strdup(study->arguments->options[OPTION_PARTITIONER]
                                  ?: partitioner_name(partitioner)),
         *rest = names;
    int result = 0;
    for (const char *name; result == 0 && (name = strsep(&rest, ","));) {
        bool is_all = strcasecmp(name, "all") == 0;
        for (size_t i = 0; is_all && result == 0 && partitioner_at(i); i++)
            result = add_run(study, cache_bytes, partitioner_at(i), error);
        if (!is_all && (result = parse_partitioner(name, &partitioner, error)) == 0)
            result = add_run(study, cache_bytes, partitioner, error);
    }
    free(names);
    return result;
}

static int add_runs(struct study *study, struct error *error)
{
    const struct config *config = study->config;
    uint64_t bytes = 0;
    for (unsigned i = 0; i < config->device_count; i++)
        bytes += config->devices[i].size_bytes;
    if (!study->arguments->options[OPTION_CACHE_SIZE])
        return bytes ? add_runs_of_size(study, bytes, error)
                     : error_set(error, -EINVAL,
                                 "give the room for data with --cache-size, such as 256M");
    char *sizes = must_strdup(study->arguments->options[OPTION_CACHE_SIZE]), *rest = sizes;
    int result = 0;
    for (const char *size; result == 0 && (size = strsep(&rest, ","));) {
        if (parse_size(size, &bytes) && bytes >= config->block_bytes && bytes <= CACHE_BYTES_MAX)
            result = add_runs_of_size(study, bytes, error);
        else
            result = error_set(
                error, -EINVAL,
                "--cache-size: \"%.40s\" is not a size from one block to 15T, such as 256M", size);
    }
    free(sizes);
    return result;
}

/* The config may name a volume, or its whole file. */
static struct client_settings settings_for(struct study *study, const struct trace *trace,
                                           size_t volume)
{
    char *full = trace_client_name(trace, volume, true),
         *stem = trace_client_name(trace, volume, false);
    const struct client_config *listed = config_find_client(study->config, full) ?: config_find_client(study->config, trace->volumes[volume]) ?: config_find_client(study->config, stem);
    free(full);
    free(stem);
    if (listed)
        study->is_matched[listed - study->config->clients] = true;
    return listed ? listed->settings : client_config_default(study->config).settings;
}

static int read_ahead(struct study *study, struct feed *feed, struct error *error)
{
    int result = spacing_next(&feed->spacing, &feed->trace, &feed->next, error);
    feed->has_next = result > 0;
    if (result <= 0 || feed->next.volume < feed->known_volumes)
        return result < 0 ? result : 0;
    struct client_settings settings = settings_for(study, &feed->trace, feed->known_volumes);
    result = 0;
    for (size_t i = 0; i < study->run_count && result == 0; i++)
        result = simulation_add_client(study->runs[i], &settings, error);
    feed->clients[feed->known_volumes++] = study->client_count++;
    return result;
}

static int play(struct study *study, struct error *error)
{
    struct progress progress = progress_begin("simulating");
    int result = 0;
    while (result == 0) {
        struct feed *first = NULL;
        uint64_t position = 0, size = 0;
        for (struct feed *feed = study->feeds; feed < study->feeds + study->feed_count; feed++) {
            if (feed->has_next && (!first || feed->next.time_ns < first->next.time_ns))
                first = feed;
            position += input_position(feed->trace.input);
            size += input_size(feed->trace.input);
        }
        if (!first)
            break;
        for (size_t i = 0; i < study->run_count; i++)
            simulation_play(study->runs[i], first->clients[first->next.volume], &first->next);
        progress_show(&progress, position, size);
        result = read_ahead(study, first, error);
    }
    progress_end(&progress);
    return result;
}

static json_t *gather(struct study *study)
{
    char **names = must_calloc(study->client_count, sizeof(*names));
    json_t *runs = json_array();
    uint64_t skipped_rows = 0;
    for (const struct feed *feed = study->feeds; feed < study->feeds + study->feed_count; feed++) {
        for (size_t volume = 0; volume < feed->known_volumes; volume++)
            names[feed->clients[volume]] =
                trace_client_name(&feed->trace, volume, feed->known_volumes > 1);
        skipped_rows += feed->trace.skipped_rows;
    }
    for (size_t i = 0; i < study->config->client_count; i++)
        if (!study->is_matched[i])
            log_warning("no trace is named like the config's client \"%s\"",
                        study->config->clients[i].name);
    for (size_t i = 0; i < study->run_count; i++) {
        json_array_append_new(runs, simulation_finish(study->runs[i], names));
        json_put_count(json_array_get(runs, i), "skipped_rows", skipped_rows);
    }
    for (size_t i = 0; i < study->client_count; i++)
        free(names[i]);
    free(names);
    return runs;
}

static bool reports_to_standard_output(const struct arguments *arguments)
{
    const char *page = arguments->options[OPTION_REPORT];
    return page && is_standard_stream(page);
}

static int conduct(struct study *study, struct error *error)
{
    const struct arguments *arguments = study->arguments;
    int result = 0;
    study->feeds = must_calloc(arguments->word_count, sizeof(*study->feeds));
    while (study->feed_count < arguments->word_count && result == 0) {
        struct feed *feed = &study->feeds[study->feed_count];
        feed->spacing.least_ns = study->spacing_ns;
        result = trace_open(&feed->trace, arguments->words[study->feed_count++], arguments, error);
        if (result == 0)
            result = read_ahead(study, feed, error);
    }
    if (result < 0 || (result = play(study, error)) < 0)
        return result;
    json_t *runs = gather(study), *all = json_pack("{s:o}", "runs", runs);
    if (arguments->options[OPTION_JSON])
        print_json(study->run_count == 1 ? json_array_get(runs, 0) : all);
    else if (!reports_to_standard_output(arguments))
        print_runs(runs, study->hardware.takes_time);
    json_t *report = arguments->options[OPTION_REPORT] ? report_of_simulation(all) : NULL;
    if (report)
        result = save_file(arguments->options[OPTION_REPORT], report_write_page, report, error);
    json_decref(report);
    json_decref(all);
    return result;
}

int run_simulate(const struct arguments *arguments)
{
    struct study study = {.arguments = arguments};
    struct error error;
    int status = EXIT_SUCCESS;
    if (!trace_check_options(arguments))
        return EXIT_USAGE;
    /* If the user forgets the report's name, the first trace would be taken for it. */
    const char *page = arguments->options[OPTION_REPORT];
    if (reports_to_standard_output(arguments) && arguments->options[OPTION_JSON])
        return report_misuse(arguments, "--json and --report cannot both use standard output");
    if (!is_standard_stream(page) && holds_other_than_a_page(page))
        return report_misuse(
            arguments,
            "--report would replace %s, which is no HTML page; give it a name such as cache.html",
            page);
    study.config = arguments->options[OPTION_CONFIG]
                       ? config_parse_storage(arguments->options[OPTION_CONFIG], &error)
                       : config_new();
    if (study.config && (take_options(&study, &error) < 0 || take_hardware(&study, &error) < 0 ||
                         add_runs(&study, &error) < 0))
        status = report_misuse(arguments, "%s", error.text);
    else if (!study.config || conduct(&study, &error) < 0)
        status = report_failure(arguments, error.text);
    for (size_t i = 0; i < study.feed_count; i++) {
        spacing_destroy(&study.feeds[i].spacing);
        trace_close(&study.feeds[i].trace);
    }
    for (size_t i = 0; i < study.run_count; i++)
        simulation_free(study.runs[i]);
    free(study.feeds);
    config_free(study.config);
    return status;
}
