#include "volumes/folder.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>
#include <xxhash.h>

#include "common/clock.h"
#include "common/paths.h"
#include "common/units.h"
#include "disk/locks.h"

#define RECORD_FILE "volume.json"
#define USERS_FILE "users.json"
#define NEXT_FILE "next.json"
#define LOCK_FILE ".lock"
#define OUR_MARK "nbdcache_volume"

static const char *const stage_names[] = {
    [STAGE_CREATING] = "creating", [STAGE_READY] = "ready", [STAGE_REMOVING] = "removing"};

static int fail(struct folder *folder, const char *deed, const char *path)
{
    return error_set(&folder->volume.error, -errno, "cannot %s %s: %s", deed, path,
                     strerror(errno));
}

/* Each name has a byte of one file, so that no lock file has to be deleted. */
int folder_lock(const char *directory, const char *name, struct error *error)
{
    struct flock byte = {
        .l_type = F_WRLCK, .l_start = (off_t)(XXH3_64bits(name, strlen(name)) >> 2), .l_len = 1};
    char *path = must_format("%s/" LOCK_FILE, directory);
    int fd = open(path, O_RDWR | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0600), result = fd;
    if (fd < 0 || fcntl(fd, F_OFD_SETLKW, &byte) < 0)
        result = error_set(error, -errno, "cannot lock %s: %s", path, strerror(errno));
    if (result < 0 && fd >= 0)
        close(fd);
    free(path);
    return result;
}

static json_t *load(const struct folder *folder, const char *name)
{
    char *path = must_format("%s/%s", folder->path, name);
    json_t *value = json_load_file(path, 0, NULL);
    free(path);
    return value;
}

/* A reader sees the old file or the new one. With `is_durable` that holds after a power cut too. */
static int save(struct folder *folder, const char *name, const json_t *value, bool is_durable)
{
    char *path = must_format("%s/%s", folder->path, name),
         *next = must_format("%s/" NEXT_FILE, folder->path);
    int fd = open(next, O_WRONLY | O_CREAT | O_TRUNC | O_NOFOLLOW | O_CLOEXEC, 0600), result = 0;
    if (fd < 0 || json_dumpfd(value, fd, JSON_INDENT(2)) < 0 || (is_durable && fsync(fd) < 0) ||
        rename(next, path) < 0 || (is_durable && sync_directory_of(path) < 0)) {
        result = fail(folder, "write", path);
        unlink(next);
    }
    if (fd >= 0)
        close(fd);
    free(path);
    free(next);
    return result;
}

static bool delete_file(const struct folder *folder, const char *name)
{
    char *path = must_format("%s/%s", folder->path, name);
    bool is_gone = unlink(path) == 0 || errno == ENOENT;
    free(path);
    return is_gone;
}

static enum stage read_stage(struct folder *folder)
{
    struct stat status;
    if (lstat(folder->path, &status) < 0)
        return errno == ENOENT ? STAGE_ABSENT : STAGE_FOREIGN;
    folder->record = S_ISDIR(status.st_mode) ? load(folder, RECORD_FILE) : NULL;
    for (enum stage stage = STAGE_CREATING; stage <= STAGE_REMOVING; stage++)
        if (json_count_at(folder->record, OUR_MARK) == 1 &&
            json_says(folder->record, "stage", stage_names[stage]))
            return stage;
    return STAGE_FOREIGN;
}

void folder_open(struct folder *folder, const char *directory, const char *name)
{
    char *path = must_format("%s/%s", directory, name), *place = must_format("%s/mnt", path);
    *folder = (struct folder){.path = path,
                              .image = must_format("%s/disk.raw", path),
                              .data = must_format("%s/data", place)};
    volume_init(&folder->volume, name, place);
    folder->stage = read_stage(folder);
    free(place);
}

void folder_close(struct folder *folder)
{
    volume_free(&folder->volume);
    json_decref(folder->record);
    free(folder->path);
    free(folder->image);
    free(folder->data);
}

int folder_set_stage(struct folder *folder, enum stage stage)
{
    json_put_text(folder->record, "stage", stage_names[stage]);
    int result = save(folder, RECORD_FILE, folder->record, true);
    if (result == 0)
        folder->stage = stage;
    return result;
}

int folder_create(struct folder *folder, json_t *options)
{
    char created[32];
    time_t now = time(NULL);
    strftime(created, sizeof(created), "%FT%TZ", gmtime_r(&now, &(struct tm){0}));
    if (mkdir(folder->path, 0700) < 0)
        return fail(folder, "make", folder->path);
    json_decref(folder->record);
    folder->record = json_pack("{s:i, s:s, s:o}", OUR_MARK, 1, "created", created, "options",
                               options ? json_incref(options) : json_object());
    int result = folder_set_stage(folder, STAGE_CREATING);
    if (result < 0)
        rmdir(folder->path);
    else if (sync_directory_of(folder->path) < 0)
        result = fail(folder, "sync", folder->path);
    return result;
}

/* The new file reads as zeroes, so the journal and the inode tables need not be written. */
int folder_make_image(struct folder *folder, uint64_t size_bytes)
{
    const char *words[] = {
        "mkfs.ext4",   "-qF", "-b4096", "-m0", "-Elazy_itable_init=1,lazy_journal_init=1",
        folder->image, NULL};
    int fd = open(folder->image, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600), result = 0;
    if (fd < 0)
        return fail(folder, "make", folder->image);
    if (ftruncate(fd, (off_t)size_bytes) < 0)
        result = error_set(&folder->volume.error, -errno, "cannot give %s a size of %s: %s",
                           folder->image, size_text(size_bytes).text, strerror(errno));
    result = result ?: volume_run_program(&folder->volume, words);
    if (result == 0 && fsync(fd) < 0)
        result = fail(folder, "write", folder->image);
    close(fd);
    return result;
}

static int delete_image(struct folder *folder)
{
    struct file file = FILE_CLOSED;
    struct error ignored;
    int result = file_open(&file, folder->image, FILE_NO_DIRECT, &ignored) == 0
                     ? lock_file(&file, false, NS_PER_S)
                     : 0;
    if (result < 0)
        error_set(&folder->volume.error, result,
                  "another program has %s locked; stop it, and try again", folder->image);
    else if (unlink(folder->image) < 0 && errno != ENOENT)
        result = fail(folder, "delete", folder->image);
    file_close(&file);
    return result;
}

/* The record goes last, so that whatever a crash leaves is still known to be ours. */
int folder_delete(struct folder *folder)
{
    int result = delete_image(folder);
    if (result < 0)
        return result;
    rmdir(folder->volume.directory);
    delete_file(folder, USERS_FILE);
    delete_file(folder, NEXT_FILE);
    if (!delete_file(folder, RECORD_FILE))
        return fail(folder, "empty", folder->path);
    folder->stage = rmdir(folder->path) == 0 ? STAGE_ABSENT : STAGE_FOREIGN;
    sync_directory_of(folder->path);
    return 0;
}

void folder_forget_users(struct folder *folder)
{
    delete_file(folder, USERS_FILE);
}

int folder_count_user(struct folder *folder, const char *id, int change)
{
    json_t *users = load(folder, USERS_FILE) ?: json_object(), *each;
    int count = (int)json_count_at(users, id) + change, sum = 0, result = 0;
    const char *key;
    if (count > 0)
        json_put_count(users, id, (uint64_t)count);
    else
        json_object_del(users, id);
    json_object_foreach(users, key, each) sum += (int)json_integer_value(each);
    if (change && sum == 0)
        folder_forget_users(folder);
    else if (change)
        result = save(folder, USERS_FILE, users, false);
    json_decref(users);
    return result ?: sum;
}
