#include "libvirt/leaving.h"

#include <errno.h>
#include <libconfig.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#include "access/added.h"
#include "access/daemon_call.h"
#include "common/clock.h"
#include "common/paths.h"
#include "config/config.h"
#include "libvirt/owner.h"
#include "view/fetch.h"

#define PATIENCE_NS (30 * NS_PER_S)
#define LOOK_INTERVAL_US 50000

static char *staying_path(const struct move *move, const char *client)
{
    return must_format("%s/%s.staying", move->folder, client);
}

/* Trouble with another client is reported by a reload too, but is none of ours. */
static int reload(const struct move *move, struct error *error)
{
    struct daemon_call call = {.request.verb = CONTROL_RELOAD};
    int result = call_daemon(move->arguments, &call, error);
    bool is_applied = json_is_true(json_object_get(call.result, "applied"));
    json_decref(call.result);
    return is_applied ? 0 : result;
}

static void replace_setting(config_t *settings, const char *key, const char *value)
{
    config_setting_t *root = config_root_setting(settings);
    config_setting_remove(root, key);
    config_setting_set_string(config_setting_add(root, key, CONFIG_TYPE_STRING), value);
}

/* With the owner and mode of the file that it will replace. */
static bool write_draft(config_t *settings, const char *draft, const char *model)
{
    struct stat status;
    FILE *stream = stat(model, &status) == 0 ? fopen(draft, "we") : NULL;
    if (!stream)
        return false;
    int fd = fileno(stream);
    bool is_good =
        fchmod(fd, status.st_mode & 0777) == 0 && fchown(fd, status.st_uid, status.st_gid) == 0;
    if (is_good) {
        fputs("# Written by 'nbdcachectl detach'. The client must keep no dirty data.\n", stream);
        config_write(settings, stream);
        is_good = fflush(stream) == 0 && !ferror(stream) && fsync(fd) == 0;
    }
    return fclose(stream) == 0 && is_good;
}

static int rewrite_file(struct move *move, const char *client)
{
    char *path = config_added_path(move->folder, client), *staying = staying_path(move, client);
    char *draft = must_format("%s/%s.leaving", move->folder, client);
    config_t settings;
    int result = 0;
    config_init(&settings);
    if (config_read_file(&settings, path)) {
        replace_setting(&settings, "write_policy", "wt");
        replace_setting(&settings, "release_after", "0s");
        replace_setting(&settings, "open_on_demand", "true");
        if (!write_draft(&settings, draft, path) || (link(path, staying) < 0 && errno != EEXIST) ||
            rename(draft, path) < 0 || sync_directory_of(path) < 0)
            result = error_set(&move->error, -EIO, "cannot rewrite %s: %s", path, strerror(errno));
    } else {
        result =
            error_set(&move->error, -EIO, "cannot read %s: %s", path, config_error_text(&settings));
    }
    unlink(draft);
    config_destroy(&settings);
    free(draft);
    free(staying);
    free(path);
    return result;
}

/* 1, 0 or a negative errno. */
static int stays_clean(struct move *move, const char *name)
{
    json_t *status = fetch_status(move->arguments, name, &move->error);
    const json_t *client = first_client(status);
    int result = !status ? -EIO
                         : !json_says(client, "write_policy", "wb") &&
                               !json_is_true(json_object_get(client, "draining")) &&
                               json_count_at(client, "dirty_bytes") == 0;
    json_decref(status);
    return result;
}

/* The new policy comes with the next plan, which may be a moment later than the reload. */
int leaving_begin(struct move *move, const char *client)
{
    int result = rewrite_file(move, client) ?: reload(move, &move->error);
    for (uint64_t deadline_ns = 0; result == 0;) {
        result = move_write_back(move, CONTROL_DRAIN, client) ?: stays_clean(move, client);
        deadline_ns = deadline_ns ?: monotonic_ns() + PATIENCE_NS;
        if (result == 0 && monotonic_ns() >= deadline_ns)
            result = error_set(&move->error, -EBUSY,
                               "client %s still has dirty data; see 'nbdcachectl status'", client);
        if (result == 0)
            usleep(LOOK_INTERVAL_US);
    }
    return result < 0 ? result : 0;
}

int leaving_cancel(const struct move *move, const char *client, struct error *error)
{
    char *path = config_added_path(move->folder, client), *staying = staying_path(move, client);
    int result = 0;
    if (rename(staying, path) == 0) {
        /* If both were names of one file, the rename has left them both. */
        unlink(staying);
        sync_directory_of(path);
        result = reload(move, error);
    } else if (errno != ENOENT) {
        result = error_set(error, -EIO, "cannot rewrite %s: %s", path, strerror(errno));
    }
    free(staying);
    free(path);
    return result;
}

void leaving_forget(const struct move *move, const char *client)
{
    char *staying = staying_path(move, client);
    unlink(staying);
    free(staying);
}

int leaving_finish(const struct move *move, const char *client, struct error *error)
{
    char *path = config_added_path(move->folder, client);
    int result = access(path, F_OK) == 0 ? added_remove(move->arguments, client, false, error) : 0;
    if (result == 0) {
        leaving_forget(move, client);
        owner_delete(move->folder, client);
    }
    free(path);
    return result;
}
