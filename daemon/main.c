/* nbdcached's command line. */
#include <getopt.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "common/log.h"
#include "common/units.h"
#include "service/preflight.h"
#include "service/restart/note.h"
#include "service/restart/probe.h"
#include "service/restart/program.h"
#include "service/run.h"

#define EXIT_USAGE 2

static const char usage[] =
    "usage: nbdcached -c FILE [--check] [--wait TIME]\n"
    "       nbdcached --cache FILE [--size SIZE] [--run-dir DIR] DISK...\n"
    "\n"
    "Serves disks over NBD through an SSD cache, in the foreground, and prints their URIs.\n"
    "\n"
    "  -c, --config FILE   read this config; see nbdcache.conf(5)\n"
    "      --check         check the config, warn of what a start would meet, and exit\n"
    "      --cache FILE    use this cache file or device instead of a config\n"
    "      --size SIZE     create the cache file with this size, such as 10G\n"
    "      --run-dir DIR   put the sockets there\n"
    "      --format NAME   read each DISK as raw (the default) or qcow2\n"
    "      --frontend NAME serve each DISK by nbdkit (the default) or direct\n"
    "      --force-format  format a cache device even if it holds other data\n"
    "      --wait TIME     wait for cache devices and disks that are missing at the start\n"
    "      --version       print the release\n"
    "\n"
    "A DISK is an image, a block device or an NBD URI.\n"
    "example: nbdcached --cache /ssd/cache.img --size 10G /hdd/web.raw /hdd/db.raw\n";

struct arguments {
    const char *config;
    struct quick_options quick;
    bool names_frontend;
    struct start_options start;
    bool check, is_probe;
};

static _Noreturn void misuse(const char *complaint)
{
    if (complaint)
        log_error("%s", complaint);
    fprintf(stderr, "%.*s", (int)(strstr(usage, "\n\n") + 1 - usage), usage);
    fprintf(stderr, "'nbdcached --help' says more.\n");
    exit(EXIT_USAGE);
}

static void take_option(struct arguments *arguments, int option)
{
    if (option == 'h' || option == 'V') {
        fputs(option == 'h' ? usage : "nbdcached " NBDCACHE_VERSION "\n", stdout);
        exit(EXIT_SUCCESS);
    }
    if (option == '?')
        misuse(NULL);
    if (option == 's' && (!parse_size(optarg, &arguments->quick.size_bytes) ||
                          arguments->quick.size_bytes < CACHE_DEVICE_BYTES_MIN))
        misuse("--size needs a size of 4M or more, such as 10G");
    if (option == 'w' && (!parse_duration(optarg, &arguments->start.wait_ns) ||
                          arguments->start.wait_ns == 0 || arguments->start.wait_ns > NS_PER_DAY))
        misuse("--wait needs a time above 0 and up to a day, such as 30s");
    if (option == 'f') {
        arguments->names_frontend = true;
        arguments->quick.is_direct = strcmp(optarg, "direct") == 0;
        if (!arguments->quick.is_direct && strcmp(optarg, "nbdkit") != 0)
            misuse("--frontend needs nbdkit or direct");
    }
    struct error error;
    if (option == 'm' && parse_disk_format(optarg, &arguments->quick.format, &error) < 0)
        misuse("--format needs raw or qcow2");
    arguments->config = option == 'c' ? optarg : arguments->config;
    arguments->quick.cache = option == 'C' ? optarg : arguments->quick.cache;
    arguments->quick.run_dir = option == 'r' ? optarg : arguments->quick.run_dir;
    arguments->is_probe |= option == 'P';
    arguments->check |= option == 'k';
    arguments->start.force_format |= option == 'F';
}

static struct arguments parse_arguments(int argc, char **argv)
{
    static const struct option options[] = {{"config", required_argument, NULL, 'c'},
                                            {"check", no_argument, NULL, 'k'},
                                            {"cache", required_argument, NULL, 'C'},
                                            {"size", required_argument, NULL, 's'},
                                            {"run-dir", required_argument, NULL, 'r'},
                                            {"force-format", no_argument, NULL, 'F'},
                                            {"wait", required_argument, NULL, 'w'},
                                            {"help", no_argument, NULL, 'h'},
                                            {"version", no_argument, NULL, 'V'},
                                            {PROBE_OPTION, no_argument, NULL, 'P'},
                                            {"frontend", required_argument, NULL, 'f'},
                                            {"format", required_argument, NULL, 'm'},
                                            {0}};
    struct arguments arguments = {0};
    struct quick_options *quick = &arguments.quick;
    for (int option; (option = getopt_long(argc, argv, "c:h", options, NULL)) != -1;)
        take_option(&arguments, option);
    quick->disks = argv + optind;
    quick->disk_count = (size_t)(argc - optind);
    bool is_quick = quick->cache || quick->size_bytes || quick->run_dir || quick->disk_count;
    if (arguments.config && arguments.names_frontend)
        misuse("with a config file, set 'frontend' for each client there");
    if (arguments.config && quick->format)
        misuse("with a config file, set 'format' for each client there");
    if (arguments.config && is_quick)
        misuse("give either a config file, or a cache and disks");
    if (!arguments.config && (!quick->cache || quick->disk_count == 0))
        misuse("give a config file, or a cache and at least one disk");
    return arguments;
}

static struct config *load_config(const struct arguments *arguments, struct error *error)
{
    return arguments->config ? config_load(arguments->config, error)
                             : config_from_options(&arguments->quick, error);
}

/* After a restart that failed, the old program does not depend on what the file says now. */
static struct config *load_config_for_restart(struct arguments *arguments, int note_file,
                                              struct error *error)
{
    json_t *note = arguments->start.note = note_read(note_file, error);
    if (!note)
        return NULL;
    note_inherit(note);
    if (program_failure()[0] && arguments->config)
        return note_restore_config(note, arguments->config, error);
    struct config *config = load_config(arguments, error);
    if (!config || note_check(note, config, error) == 0)
        return config;
    config_free(config);
    return NULL;
}

static int answer_probe(struct arguments *arguments)
{
    struct error error;
    struct config *config = load_config_for_restart(arguments, STDIN_FILENO, &error);
    int status = config ? EXIT_SUCCESS : EXIT_FAILURE;
    fputs(config ? PROBE_CONSENT : error.text, stdout);
    config_free(config);
    json_decref(arguments->start.note);
    return status;
}

int main(int argc, char **argv)
{
    int note_file = program_begin(argv);
    struct arguments arguments = parse_arguments(argc, argv);
    struct error error;
    if (arguments.is_probe)
        return answer_probe(&arguments);
    struct config *config = note_file < 0 ? load_config(&arguments, &error)
                                          : load_config_for_restart(&arguments, note_file, &error);
    if (!config && program_can_go_back())
        program_go_back(error.text);
    if (!config) {
        log_error("%s", error.text);
        return lasting_failure_status(&arguments.start);
    }
    if (!arguments.check)
        return service_run(config, &arguments.start);
    unsigned warnings = preflight_warn(config, arguments.start.force_format);
    printf("%s is valid; cache devices: %u, clients: %zu\n", config->path ?: "the command line",
           config->device_count, config->client_count);
    if (warnings)
        printf("A start would meet %u problem%s; see the warning%s above.\n", warnings,
               warnings == 1 ? "" : "s", warnings == 1 ? "" : "s");
    config_free(config);
    return EXIT_SUCCESS;
}
