#include "volumes/lifetime.h"

#include <errno.h>
#include <sys/stat.h>
#include <unistd.h>

#include "access/find_config.h"
#include "common/log.h"
#include "view/fetch.h"
#include "volumes/options.h"

/* What the config says about a volume's name and image. */
struct claims {
    bool has_own_client, is_name_taken;
    char sharer[CLIENT_NAME_MAX + 1]; /* a client of another name that has the image */
};

static bool is_same_file(const char *one, const char *other)
{
    struct stat first, second;
    return strcmp(one, other) == 0 ||
           (stat(one, &first) == 0 && stat(other, &second) == 0 && first.st_dev == second.st_dev &&
            first.st_ino == second.st_ino);
}

static int find_claims(struct volume_call *call, struct folder *folder, struct claims *claims)
{
    struct error *error = &folder->volume.error;
    struct config *config = find_config(call->plugin->arguments, error);
    *claims = (struct claims){0};
    if (!config)
        return error->text[0]
                   ? -EINVAL
                   : error_set(error, -ENOENT, "the daemon's config is missing; name it with -c");
    for (size_t i = 0; i < config->client_count; i++) {
        const struct client_config *client = &config->clients[i];
        bool has_image = is_same_file(client->backing, folder->image);
        if (strcmp(client->name, folder->volume.name) == 0) {
            claims->has_own_client = has_image;
            claims->is_name_taken = !has_image;
        } else if (has_image) {
            memcpy(claims->sharer, client->name, sizeof(claims->sharer));
        }
    }
    config_free(config);
    return 0;
}

static int refuse_name(struct folder *folder)
{
    return error_set(&folder->volume.error, -EEXIST,
                     "nbdcache has a client \"%s\" with another disk; rename that client, or give "
                     "the volume another name",
                     folder->volume.name);
}

static int add_client(struct volume_call *call, struct folder *folder)
{
    struct volume_options options;
    struct error *error = &folder->volume.error;
    if (volume_options_read(&options, json_object_get(folder->record, "options"), error) < 0)
        return -EINVAL;
    struct addition addition = {.name = folder->volume.name,
                                .disk = folder->image,
                                .settings = options.settings,
                                .setting_count = options.setting_count};
    json_t *added = added_create(call->plugin->arguments, &addition, error);
    int result = added ? 0 : -EIO;
    json_decref(added);
    return result;
}

int lifetime_ensure_client(struct volume_call *call, struct folder *folder)
{
    struct claims claims;
    int result = find_claims(call, folder, &claims);
    if (result < 0 || claims.has_own_client)
        return result;
    return claims.is_name_taken ? refuse_name(folder) : add_client(call, folder);
}

static int refuse_if_shared(struct folder *folder, const struct claims *claims)
{
    return claims->sharer[0] ? error_set(&folder->volume.error, -EBUSY,
                                         "%s is the disk of the client \"%s\"; remove that first",
                                         folder->image, claims->sharer)
                             : 0;
}

static int discard(struct volume_call *call, struct folder *folder)
{
    struct claims claims;
    int result = find_claims(call, folder, &claims) ?: refuse_if_shared(folder, &claims);
    if (result == 0 && claims.has_own_client)
        result = added_remove(call->plugin->arguments, folder->volume.name, false,
                              &folder->volume.error);
    return result ?: folder_delete(folder);
}

int lifetime_tidy(struct volume_call *call, struct folder *folder)
{
    return folder->stage == STAGE_CREATING || folder->stage == STAGE_REMOVING
               ? discard(call, folder)
               : 0;
}

/* Asking again with the same options, or with none, is no mistake. */
static int create_again(struct folder *folder, const json_t *given)
{
    if (json_object_size(given) == 0 ||
        json_equal(given, json_object_get(folder->record, "options")))
        return 0;
    return error_set(&folder->volume.error, -EEXIST,
                     "the volume %s exists with other options, and is left as it is",
                     folder->volume.name);
}

static int check_name_is_free(struct volume_call *call, struct folder *folder)
{
    struct claims claims;
    int result = find_claims(call, folder, &claims);
    if (result == 0 && (claims.is_name_taken || claims.has_own_client))
        return refuse_name(folder);
    /* A crash may have left an empty folder, and only such a one can be removed like this. */
    if (result == 0 && folder->stage == STAGE_FOREIGN && rmdir(folder->path) < 0)
        return error_set(&folder->volume.error, -EEXIST,
                         "%s exists and is not a volume; move it away, or choose another name",
                         folder->path);
    return result ?: refuse_if_shared(folder, &claims);
}

/* A client can be added to a stopped daemon, but its volume could then not be mounted. */
static int check_daemon_runs(struct volume_call *call, struct folder *folder)
{
    json_t *status = fetch_status(call->plugin->arguments, NULL, &folder->volume.error);
    int result = status ? 0 : -EIO;
    json_decref(status);
    return result;
}

int lifetime_create(struct volume_call *call, struct folder *folder)
{
    struct volume_options options;
    json_t *given = json_object_get(call->request, "Opts");
    given = json_is_null(given) ? NULL : given;
    int result =
        volume_options_read(&options, given, &folder->volume.error) ?: lifetime_tidy(call, folder);
    if (result < 0 || folder->stage == STAGE_READY)
        return result ?: create_again(folder, given);
    result = check_daemon_runs(call, folder) ?: check_name_is_free(call, folder) ?: folder_create(folder, given) ?: folder_make_image(folder, options.size_bytes) ?: add_client(call, folder) ?: folder_set_stage(folder, STAGE_READY);
    struct error cause = folder->volume.error;
    if (result == 0)
        log_info("volume %s is created", folder->volume.name);
    else if (lifetime_tidy(call, folder) < 0)
        log_warning("%s is left over: %s", folder->path, folder->volume.error.text);
    folder->volume.error = cause;
    return result;
}

static int unmount_if_unused(struct volume_call *call, struct folder *folder)
{
    struct volume *volume = &folder->volume;
    if (volume_state(volume) == VOLUME_UNMOUNTED)
        return 0;
    if (folder_count_user(folder, "", 0) == 0)
        return volume_unmount(call->plugin->arguments, volume);
    return error_set(&volume->error, -EBUSY,
                     "the volume %s is mounted; stop its containers, or if none is left, run "
                     "'nbdcachectl unmount %s'",
                     volume->name, volume->directory);
}

static int check_unused(struct volume_call *call, struct folder *folder)
{
    struct claims claims = {0};
    int result = unmount_if_unused(call, folder) ?: find_claims(call, folder, &claims) ?: refuse_if_shared(folder, &claims);
    if (result < 0 || !claims.has_own_client)
        return result;
    json_t *status = volume_await_idle(call->plugin->arguments, &folder->volume);
    if (json_count_at(first_client(status), "connections"))
        result = error_set(&folder->volume.error, -EBUSY,
                           "%s is in use; stop what is connected to it", folder->volume.name);
    result = status ? result : -EIO;
    json_decref(status);
    return result;
}

int lifetime_remove(struct volume_call *call, struct folder *folder)
{
    if (folder->stage != STAGE_READY)
        return lifetime_tidy(call, folder);
    int result = check_unused(call, folder) ?: folder_set_stage(folder, STAGE_REMOVING);
    if (result < 0)
        return result;
    call->early = EARLY_OFFERED;
    result = discard(call, folder);
    if (result == 0)
        log_info("volume %s is removed", folder->volume.name);
    /* A caller that hears of the failure must find the volume still there. */
    else if (call_settle_offer(call, EARLY_NOT_OFFERED) && access(folder->image, F_OK) == 0)
        folder_set_stage(folder, STAGE_READY);
    return result;
}
