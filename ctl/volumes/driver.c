#include "volumes/driver.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/log.h"
#include "config/config.h"
#include "volumes/lifetime.h"

#define ID_MAX 256

typedef int folder_action(struct volume_call *call, struct folder *folder);

static int act_on(struct volume_call *call, const char *name, folder_action *act)
{
    struct folder folder;
    folder_open(&folder, call->plugin->directory, name);
    int result = act(call, &folder);
    if (result < 0)
        call->error = folder.volume.error;
    folder_close(&folder);
    return result;
}

static int act_locked(struct volume_call *call, const char *name, folder_action *act)
{
    int lock = folder_lock(call->plugin->directory, name, &call->error);
    if (lock < 0)
        return lock;
    int result = act_on(call, name, act);
    close(lock);
    return result;
}

static int act_on_all(struct volume_call *call, folder_action *act)
{
    struct dirent **entries;
    int count = scandir(call->plugin->directory, &entries, NULL, alphasort);
    if (count < 0)
        return error_set(&call->error, -errno, "cannot read %s: %s", call->plugin->directory,
                         strerror(errno));
    for (int i = 0; i < count; i++) {
        if (is_client_name(entries[i]->d_name) && act_on(call, entries[i]->d_name, act) < 0)
            log_warning("volume %s: %s", entries[i]->d_name, call->error.text);
        free(entries[i]);
    }
    free(entries);
    return 0;
}

static const char *name_of(const struct volume_call *call)
{
    return json_text_at(call->request, "Name");
}

static const char *id_of(const struct volume_call *call)
{
    return json_text_at(call->request, "ID");
}

static int check_request(struct volume_call *call)
{
    const json_t *id = json_object_get(call->request, "ID");
    if (!is_client_name(name_of(call)))
        return error_set(&call->error, -EINVAL,
                         "\"%.80s\" cannot name a volume; a name has up to %u letters, digits, "
                         "'.', '_' and '-', and starts with none of '.' and '-'",
                         name_of(call), CLIENT_NAME_MAX);
    if (id && (!json_is_string(id) || json_string_length(id) > ID_MAX))
        return error_set(&call->error, -EINVAL, "the ID must be a string of up to %d bytes",
                         ID_MAX);
    return 0;
}

static int check_exists(struct folder *folder)
{
    return folder->stage == STAGE_READY ? 0
                                        : error_set(&folder->volume.error, -ENOENT,
                                                    "no such volume: %s", folder->volume.name);
}

static const char *mount_point(const struct folder *folder)
{
    return volume_state(&folder->volume) == VOLUME_MOUNTED ? folder->data : "";
}

static json_t *describe(struct folder *folder)
{
    const char *place = mount_point(folder);
    json_t *status = json_pack("{s:s, s:i}", "image", folder->image, "mounts",
                               place[0] ? folder_count_user(folder, "", 0) : 0);
    json_object_update_missing(status, json_object_get(folder->record, "options"));
    return json_pack("{s:s, s:s, s:s, s:o}", "Name", folder->volume.name, "Mountpoint", place,
                     "CreatedAt", json_text_at(folder->record, "created"), "Status", status);
}

static int get_one(struct volume_call *call, struct folder *folder)
{
    return check_exists(folder) ?: json_object_set_new(call->answer, "Volume", describe(folder));
}

static int list_one(struct volume_call *call, struct folder *folder)
{
    if (folder->stage == STAGE_READY)
        json_array_append_new(json_object_get(call->answer, "Volumes"), describe(folder));
    return 0;
}

static int find_path(struct volume_call *call, struct folder *folder)
{
    json_put_text(call->answer, "Mountpoint", mount_point(folder));
    return check_exists(folder);
}

static int make_directory(struct folder *folder, const char *path)
{
    return mkdir(path, 0755) == 0 || errno == EEXIST
               ? 0
               : error_set(&folder->volume.error, -errno, "cannot make %s: %s", path,
                           strerror(errno));
}

static int bring_up(struct volume_call *call, struct folder *folder)
{
    const struct arguments *arguments = call->plugin->arguments;
    struct volume *volume = &folder->volume;
    enum volume_state state = volume_state(volume);
    if (state == VOLUME_MOUNTED)
        return 0;
    if (state == VOLUME_UNMOUNTED)
        folder_forget_users(folder);
    int result = lifetime_ensure_client(call, folder) ?: make_directory(folder, volume->directory);
    return result
               ?: state == VOLUME_UNMOUNTED ? volume_mount(arguments, volume)
                                            : volume_mount_again(arguments, volume);
}

static void undo_mount(struct volume_call *call, struct folder *folder)
{
    struct volume *volume = &folder->volume;
    struct error cause = volume->error;
    if (volume_state(volume) == VOLUME_MOUNTED && folder_count_user(folder, "", 0) == 0 &&
        volume_unmount(call->plugin->arguments, volume) < 0)
        log_warning("volume %s: %s", volume->name, volume->error.text);
    volume->error = cause;
}

/* A caller that gave up sends no Unmount, so it is not counted. Its next try finds the work done.
 */
static int mount_one(struct volume_call *call, struct folder *folder)
{
    int result = check_exists(folder) ?: bring_up(call, folder);
    if (result < 0)
        return result;
    result = make_directory(folder, folder->data);
    if (result == 0 && !caller_has_left(call))
        result = folder_count_user(folder, id_of(call), 1);
    if (result < 0)
        undo_mount(call, folder);
    json_put_text(call->answer, "Mountpoint", folder->data);
    return result < 0 ? result : 0;
}

static int unmount_one(struct volume_call *call, struct folder *folder)
{
    struct volume *volume = &folder->volume;
    int result = check_exists(folder);
    if (result < 0 || volume_state(volume) == VOLUME_UNMOUNTED)
        return result;
    int users = folder_count_user(folder, id_of(call), -1);
    if (users != 0)
        return users < 0 ? users : 0;
    call->early = EARLY_OFFERED;
    return volume_unmount(call->plugin->arguments, volume);
}

static int remove_one(struct volume_call *call, struct folder *folder)
{
    if (folder->stage == STAGE_ABSENT || folder->stage == STAGE_FOREIGN)
        return check_exists(folder);
    return lifetime_remove(call, folder);
}

static int on_activate(struct volume_call *call)
{
    return json_object_set_new(call->answer, "Implements", json_pack("[s]", "VolumeDriver"));
}

static int on_capabilities(struct volume_call *call)
{
    return json_object_set_new(call->answer, "Capabilities", json_pack("{s:s}", "Scope", "local"));
}

static int on_list(struct volume_call *call)
{
    json_object_set_new(call->answer, "Volumes", json_array());
    return act_on_all(call, list_one);
}

static int on_get(struct volume_call *call)
{
    return check_request(call) ?: act_on(call, name_of(call), get_one);
}

static int on_path(struct volume_call *call)
{
    return check_request(call) ?: act_on(call, name_of(call), find_path);
}

static int on_create(struct volume_call *call)
{
    return check_request(call) ?: act_locked(call, name_of(call), lifetime_create);
}

static int on_remove(struct volume_call *call)
{
    return check_request(call) ?: act_locked(call, name_of(call), remove_one);
}

static int on_mount(struct volume_call *call)
{
    return check_request(call) ?: act_locked(call, name_of(call), mount_one);
}

static int on_unmount(struct volume_call *call)
{
    return check_request(call) ?: act_locked(call, name_of(call), unmount_one);
}

driver_method *driver_find(const char *path)
{
    static const struct {
        const char *path;
        driver_method *method;
    } methods[] = {
        {"/Plugin.Activate", on_activate},     {"/VolumeDriver.Capabilities", on_capabilities},
        {"/VolumeDriver.List", on_list},       {"/VolumeDriver.Get", on_get},
        {"/VolumeDriver.Path", on_path},       {"/VolumeDriver.Create", on_create},
        {"/VolumeDriver.Remove", on_remove},   {"/VolumeDriver.Mount", on_mount},
        {"/VolumeDriver.Unmount", on_unmount},
    };
    for (size_t i = 0; i < ARRAY_LENGTH(methods); i++)
        if (strcmp(path, methods[i].path) == 0)
            return methods[i].method;
    return NULL;
}

/* The stage is read again under the lock, as the work may still be going on. */
static int tidy_one(struct volume_call *call, struct folder *folder)
{
    if (folder->stage != STAGE_CREATING && folder->stage != STAGE_REMOVING)
        return 0;
    int result = act_locked(call, folder->volume.name, lifetime_tidy);
    folder->volume.error = call->error;
    return result;
}

void driver_tidy_all(const struct volume_plugin *plugin)
{
    act_on_all(&(struct volume_call){.plugin = plugin}, tidy_one);
}

static int sync_one(struct volume_call *call, struct folder *folder)
{
    int fd = open(mount_point(folder), O_RDONLY | O_DIRECTORY | O_CLOEXEC), result = 0;
    (void)call;
    if (fd < 0)
        return 0;
    if (syncfs(fd) < 0)
        result = error_set(&folder->volume.error, -errno, "cannot sync it: %s", strerror(errno));
    close(fd);
    return result;
}

void driver_sync_all(const struct volume_plugin *plugin)
{
    act_on_all(&(struct volume_call){.plugin = plugin}, sync_one);
}
