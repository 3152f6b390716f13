#include "access/added.h"

#include <errno.h>
#include <signal.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

#include "access/added_files.h"
#include "access/daemon_call.h"
#include "access/drain_progress.h"
#include "access/new_image.h"
#include "access/offline.h"
#include "access/volume.h"
#include "cli/signals.h"
#include "common/choices.h"
#include "common/paths.h"
#include "common/progress.h"

/* Our half of the exchange that service/calls/amend.h describes. */
struct change {
    struct daemon_call call;
    struct added_folder folder;
    const char *name;
    char *file;
    struct progress progress;
    uint64_t most_dirty_bytes;
    bool is_written;
    struct error failure; /* ours, as opposed to the daemon's */
};

static bool exists(const char *path)
{
    struct stat status;
    return lstat(path, &status) == 0;
}

static bool let_daemon_finish(struct daemon_call *call)
{
    call->on_other_input = NULL;
    send(call->socket, "\n", 1, MSG_NOSIGNAL);
    return true;
}

static bool on_message(struct daemon_call *call, json_t *message)
{
    struct change *change = CONTAINER_OF(call, struct change, call);
    drain_progress_show(&change->progress, &change->most_dirty_bytes, message);
    if (!json_object_get(message, "ready"))
        return true;
    change->is_written =
        (call->request.verb == CONTROL_ADD ? added_publish_draft : added_delete_file)(
            &change->folder, change->name, &change->failure) == 0;
    return let_daemon_finish(call);
}

/* Hanging up is enough: the daemon finds no file, and undoes its part. */
static bool on_interrupt(struct daemon_call *call)
{
    error_set(&CONTAINER_OF(call, struct change, call)->failure, 0,
              "interrupted, and nothing was changed");
    return false;
}

/* Once the file is written the change stands, even if the daemon ends before it answers. */
static int amend_daemon(struct change *change, const struct arguments *arguments,
                        struct error *error)
{
    change->call.client = change->name;
    change->call.on_message = on_message;
    change->progress = progress_begin("draining");
    int result = call_daemon(arguments, &change->call, error);
    progress_end(&change->progress);
    json_decref(change->call.result);
    if (change->is_written)
        return 0;
    return change->failure.text[0] ? error_set(error, -EIO, "%s", change->failure.text) : result;
}

static int change_begin(struct change *change, const struct arguments *arguments,
                        struct error *error)
{
    change->folder.lock = -1;
    int result = check_client_setting("name", change->name, error);
    if (result == 0)
        result = added_folder_find(&change->folder, arguments, change->name, error);
    if (result == 0)
        change->file = config_added_path(change->folder.path, change->name);
    return result;
}

static void change_end(struct change *change)
{
    added_folder_close(&change->folder);
    free(change->file);
}

/* The TLS keys of the other clients do not concern a new one. */
static struct config *load_for_adding(const char *path, struct error *error)
{
    struct config *config = config_load(path, error);
    if (config)
        return config;
    config = config_parse_storage(path, error);
    if (!config || config_check(config, error) == 0)
        return config;
    config_free(config);
    return NULL;
}

/*
 * The next start reads the config as it is saved, so the client must fit that too. A mistake that
 * is in it already does not matter to a daemon that runs.
 */
static int check_against_saved_config(const struct change *change, struct error *error)
{
    const struct added_folder *folder = &change->folder;
    struct config *config = load_for_adding(folder->config_path, error);
    if (!config)
        return folder->has_daemon ? 0 : -EINVAL;
    int result = config_take_draft(config, folder->path, change->name, error);
    if (result == 0 && !folder->has_daemon)
        result = offline_check_disk(&config->clients[config->client_count - 1], error);
    config_free(config);
    return result;
}

static int create_image(const struct added_folder *folder, const struct addition *addition,
                        struct error *error)
{
    const char *format = setting_value(addition->settings, addition->setting_count, "format");
    return image_create(
        addition->disk, addition->create_bytes, format && strcasecmp(format, "qcow2") == 0,
        folder->has_daemon && geteuid() == 0 ? folder->daemon_user : (uid_t)-1, error);
}

/* The daemon's advice names the client, which is gone again when the advice is read. */
static void advise_by_path(const struct addition *addition, struct error *error)
{
    static const char advice[] = "recover --discard ";
    char *at = strstr(error->text, advice);
    if (at) {
        at[strlen(advice)] = '\0';
        error_append(error, "", "%s', and then this command again", addition->disk);
    }
}

static int add_locked(struct change *change, const struct arguments *arguments,
                      const struct addition *addition, struct error *error)
{
    if (exists(change->file))
        return error_set(error, -EEXIST,
                         "the name \"%s\" is taken, since %s exists; choose another name, or "
                         "remove that client first",
                         change->name, change->file);
    int result = added_write_draft(&change->folder, addition, error);
    if (result == 0 && addition->create_bytes)
        result = create_image(&change->folder, addition, error);
    if (result < 0)
        return result;
    result = check_against_saved_config(change, error);
    if (result == 0)
        result = change->folder.has_daemon
                     ? amend_daemon(change, arguments, error)
                     : added_publish_draft(&change->folder, change->name, error);
    if (result < 0 && strstr(error->text, "may lack writes"))
        advise_by_path(addition, error);
    if (result < 0 && addition->create_bytes)
        unlink(addition->disk);
    return result;
}

static json_t *describe_added(const struct change *change, const char *disk)
{
    char *uri = config_client_uri(change->folder.run_dir, change->name);
    char *socket = config_socket_path(change->folder.run_dir, "clients", change->name);
    json_t *added = json_pack("{s:s, s:s, s:o, s:o, s:o, s:b}", "name", change->name, "uri", uri,
                              "socket", json_text(socket), "backing", json_text(disk), "file",
                              json_text(change->file), "running", change->folder.has_daemon);
    free(uri);
    free(socket);
    return added;
}

static int check_addition(const struct addition *addition, struct error *error)
{
    int result = addition->disk[0] ? 0 : error_set(error, -EINVAL, "the disk's path is empty");
    for (size_t i = 0; i < addition->setting_count && result == 0; i++) {
        const struct setting *setting = &addition->settings[i];
        result = strcmp(setting->key, "name") == 0 || strcmp(setting->key, "backing") == 0
                     ? error_set(error, -EINVAL, "%s cannot be given as a setting", setting->key)
                     : check_client_setting(setting->key, setting->value, error);
    }
    return result;
}

json_t *added_create(const struct arguments *arguments, const struct addition *addition,
                     struct error *error)
{
    if (check_addition(addition, error) < 0)
        return NULL;
    struct change change = {.name = addition->name,
                            .call = {.request.verb = CONTROL_ADD, .on_other_input = on_interrupt}};
    if (change_begin(&change, arguments, error) < 0 ||
        added_folder_lock(&change.folder, error) < 0) {
        change_end(&change);
        return NULL;
    }
    sigset_t mask;
    struct addition whole = *addition;
    char *disk = is_uri(whole.disk) ? must_strdup(whole.disk) : path_absolute(NULL, whole.disk);
    whole.disk = disk;
    change.call.other_fd = hold_quitting_signals(&mask);
    json_t *added =
        add_locked(&change, arguments, &whole, error) == 0 ? describe_added(&change, disk) : NULL;
    close(change.call.other_fd);
    change_end(&change);
    free(disk);
    pthread_sigmask(SIG_SETMASK, &mask, NULL);
    return added;
}

/* A file of that name is not proof enough, since the config may include it as a part of itself. */
static int check_is_added_in_saved_config(const struct change *change, struct error *error)
{
    struct config *config = config_parse_storage(change->folder.config_path, error);
    if (!config)
        return -EINVAL;
    const struct client_config *client = config_find_client(config, change->name);
    struct choices choices;
    choices_begin(&choices, change->name);
    for (size_t i = 0; i < config->client_count; i++)
        choices_add(&choices, config->clients[i].name);
    int result =
        client ? config_check_is_added(client, error) : choices_refuse_client(&choices, error);
    config_free(config);
    return result;
}

/* The daemon judges the clients that it has. */
static int check_removable(const struct change *change, struct error *error)
{
    const struct added_folder *folder = &change->folder;
    int result = folder->daemon_has_client ? 0 : check_is_added_in_saved_config(change, error);
    if (result == 0 && exists(change->file) && access(folder->path, W_OK) < 0)
        return error_set(error, -errno, "cannot delete %s: %s", change->file, strerror(errno));
    return result;
}

int added_remove(const struct arguments *arguments, const char *name, bool force,
                 struct error *error)
{
    struct change change = {.name = name, .call.request = {.verb = CONTROL_REMOVE, .force = force}};
    int result = change_begin(&change, arguments, error);
    if (result == 0)
        result = check_removable(&change, error);
    if (result == 0 && !force)
        result = check_not_mounted(change.folder.run_dir, name, error);
    if (result == 0 && change.folder.has_daemon)
        result = amend_daemon(&change, arguments, error);
    else if (result == 0)
        result =
            offline_drain(arguments, name, error) ?: added_delete_file(&change.folder, name, error);
    change_end(&change);
    return result;
}

char *added_directory(const struct arguments *arguments, struct error *error)
{
    struct added_folder folder;
    char *path =
        added_folder_find(&folder, arguments, NULL, error) == 0 ? must_strdup(folder.path) : NULL;
    added_folder_close(&folder);
    return path;
}
