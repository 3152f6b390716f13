/*
 * The daemon's settings, as nbdcache.conf(5) describes them. A file is first made safe to parse
 * (source.c), then read by the tables of keys (keys.c), and then checked as a whole (check.c). The
 * caller gets a complete config or an error, never a part of one. Its paths are absolute.
 */
#pragma once

#include <sys/types.h>

#include "common/disk_format.h"
#include "common/error.h"
#include "common/tcp.h"
#include "engine/engine.h"
#include "policy/settings.h"

#define CONFIG_DEFAULT_PATH "/etc/nbdcache.conf"
#define RELEASE_NEVER UINT64_MAX

struct device_config {
    char *path;
    uint64_t size_bytes; /* 0: what it has */
    char *place;         /* "FILE:LINE", for messages */
};

struct tcp_config {
    struct tcp_address address;
    char certificates[LOCATOR_MAX + 1], psk[LOCATOR_MAX + 1];
    bool uses_tls;
    uint64_t key_stamp; /* changes with the files of the keys */
};

struct client_config {
    char name[CLIENT_NAME_MAX + 1];
    char backing[LOCATOR_MAX + 1];
    struct client_settings settings;
    enum disk_format format;
    bool read_only, exclusive, single_writer;
    bool open_on_demand;
    bool is_direct; /* the daemon serves its Unix socket, with no nbdkit */
    uint64_t timeout_ns;
    uint64_t restart_timeout_ns;
    uint64_t release_after_ns; /* or RELEASE_NEVER */
    uid_t socket_owner;        /* -1: the daemon's own */
    gid_t socket_group;
    mode_t socket_mode;
    struct tcp_config tcp;
    char *place;
    char *snapshot; /* of its own file; NULL unless it is an added client */
};

struct config {
    char *path;        /* NULL if the settings came from the command line */
    char *snapshot;    /* of the text that was read, without the added clients */
    char *added_dir;   /* holds a file for each added client; NULL if `path` is */
    bool lacks_access; /* see config_parse_storage */
    char *run_dir, *state_dir, *rescue_path;
    struct device_config devices[CACHE_DEVICES_MAX];
    unsigned device_count;
    uint32_t block_bytes;
    bool use_uring, use_direct;
    struct tcp_address metrics_address;
    struct engine_settings engine;
    struct policy_settings policy;
    enum write_policy write_policy; /* for clients that name none */
    enum eviction eviction;
    struct client_config *clients;
    size_t client_count;
};

struct config *config_new(void);
void config_free(struct config *config);
/* It leaves out the client of that name, which may be NULL. */
struct config *config_copy(const struct config *config, const char *without);
struct client_config client_config_default(const struct config *config);
const struct client_config *config_find_client(const struct config *config, const char *name);

/* Reads and checks only the text. NULL on an error. */
struct config *config_parse(const char *path, struct error *error);
/*
 * As config_parse, without the keys that say how guests and Prometheus reach the daemon. A mistake
 * in those must not keep anyone from the data.
 */
struct config *config_parse_storage(const char *path, struct error *error);
/* Parses all, and checks that it is enough to serve from. It may block on a disk's file system. */
struct config *config_load(const char *path, struct error *error);
/* As config_load, from a snapshot. What has become of the files that it names is no error. */
struct config *config_restore(const char *path, const char *snapshot, struct error *error);

/* Whether any of its text was read from that file. */
bool config_has_file(const struct config *config, const char *path);
/* A listening socket, and the connections to it, do not outlast such a difference. */
bool tcp_config_differs(const struct tcp_config *old, const struct tcp_config *new);

/* All the text behind a config, for config_restore. The caller frees it. */
char *config_snapshot(const struct config *config);

/* The caller frees these. A draft is the file of a client that is about to be added. */
char *config_added_path(const char *directory, const char *name);
char *config_draft_path(const char *directory);
/* Appends the draft's client, and checks it. After an error, the config can only be freed. */
int config_take_draft(struct config *config, const char *directory, const char *name,
                      struct error *error);
/* For a client of the administrator's own file, the error says how to remove it. */
int config_check_is_added(const struct client_config *client, struct error *error);

enum key_kind {
    KEY_TEXT,
    KEY_SWITCH,
    KEY_PATH,
};

/* The first keys of a client, "name" and "backing", have no default. */
#define CLIENT_KEYS_NEEDED 2U
/* NULL past the last. */
const char *client_key_at(size_t index);
enum key_kind client_key_kind(const char *name);
/* Whether the config would take this text for that key of a client. */
int check_client_setting(const char *name, const char *value, struct error *error);

struct quick_options {
    const char *cache, *run_dir; /* the second is optional */
    uint64_t size_bytes;
    char *const *disks;
    size_t disk_count;
    enum disk_format format;
    bool is_direct;
};

/* The settings of the form without a file. */
struct config *config_from_options(const struct quick_options *options, struct error *error);
char *default_run_dir(void);
/* From a file that has a mistake in it. NULL if it cannot be read at all. */
char *config_guess_run_dir(const char *path);

/* The caller frees these. */
char *config_control_path(const char *run_dir);
char *config_socket_path(const char *run_dir, const char *directory, const char *name);
char *config_client_uri(const char *run_dir, const char *name);

/* For the command line too. Each names the choices in its error. */
int parse_write_policy(const char *text, enum write_policy *policy, struct error *error);
int parse_eviction(const char *text, enum eviction *eviction, struct error *error);
int parse_disk_format(const char *text, enum disk_format *format, struct error *error);
int parse_budget(const char *text, struct amount *budget, struct error *error);
int parse_partitioner(const char *text, const struct partitioner **partitioner,
                      struct error *error);

bool is_client_name(const char *name);

static inline bool is_qcow2(const struct client_config *client)
{
    return client->format == DISK_FORMAT_QCOW2;
}

/* These steps of loading a config are for the files of this directory alone. */
void config_complete(struct config *config);
int config_check(struct config *config, struct error *error);
/* What has become of the files of the other clients is no error. */
int config_check_last_client(struct config *config, struct error *error);
/* Also sets the stamp of its keys. */
int config_check_tcp(const struct config *config, struct client_config *client,
                     struct error *error);
