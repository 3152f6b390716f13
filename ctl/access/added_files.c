#include "access/added_files.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include "access/daemon_call.h"
#include "access/find_config.h"
#include "common/paths.h"

static int find_by_config(struct added_folder *folder, const struct arguments *arguments,
                          struct error *error)
{
    struct error unreachable = *error;
    struct config *config = find_config(arguments, error);
    int result = 0;
    if (config && config->path) {
        folder->path = must_strdup(config->added_dir);
        folder->config_path = must_strdup(config->path);
        folder->run_dir = must_strdup(config->run_dir);
    } else {
        result = error->text[0] ? -EINVAL : error_set(error, -ENOENT, "%s", unreachable.text);
    }
    config_free(config);
    return result;
}

int added_folder_find(struct added_folder *folder, const struct arguments *arguments,
                      const char *client, struct error *error)
{
    struct daemon_call call = {.request.verb = CONTROL_LOCATE, .client = client};
    int result = call_daemon(arguments, &call, error);
    *folder = (struct added_folder){.lock = -1, .has_daemon = result == 0};
    if (result == 0) {
        folder->path = json_bytes_at(call.result, "added_dir");
        folder->config_path = json_bytes_at(call.result, "config");
        folder->run_dir = json_bytes_at(call.result, "run_dir");
        folder->daemon_user = (uid_t)json_count_at(call.result, "user");
        folder->daemon_has_client = json_is_true(json_object_get(call.result, "has_client"));
    }
    json_decref(call.result);
    return call.found_no_daemon ? find_by_config(folder, arguments, error) : result;
}

static int cannot_write(const struct added_folder *folder, int cause, struct error *error)
{
    return error_set(error, -cause, "cannot write in %s, which holds the added clients: %s%s",
                     folder->path, strerror(cause),
                     cause == EACCES ? "; run this as a user who may, such as root" : "");
}

/* Whoever may read the config must be able to read all of it, and nobody else. */
static void share_like_config(const struct added_folder *folder, int fd, bool is_directory)
{
    struct stat config;
    if (stat(folder->config_path, &config) < 0)
        return;
    mode_t readers = config.st_mode & 0044;
    if (fchown(fd, config.st_uid, config.st_gid) < 0 && fchown(fd, (uid_t)-1, config.st_gid) < 0 &&
        !(readers & 0004))
        readers = 0;
    fchmod(fd, is_directory ? 0700 | readers | readers >> 2 : 0600 | readers);
}

int added_folder_lock(struct added_folder *folder, struct error *error)
{
    /* The command before us may delete the folder, if it has made it and then fails. */
    for (struct stat status; folder->lock < 0;) {
        folder->is_new = mkdir(folder->path, 0700) == 0;
        if (!folder->is_new && errno != EEXIST)
            return cannot_write(folder, errno, error);
        int fd = open(folder->path, O_RDONLY | O_DIRECTORY | O_CLOEXEC), cause = errno;
        if (fd < 0 &&
            (cause != ENOENT || (lstat(folder->path, &status) == 0 && S_ISLNK(status.st_mode))))
            return cannot_write(folder, cause, error);
        if (fd < 0)
            continue;
        if (folder->is_new)
            share_like_config(folder, fd, true);
        cause = flock(fd, LOCK_EX) < 0 ? errno : 0;
        if (cause == 0 && fstat(fd, &status) == 0 && status.st_nlink > 0)
            folder->lock = fd;
        else
            close(fd);
        if (cause)
            return cannot_write(folder, cause, error);
    }
    return 0;
}

void added_folder_close(struct added_folder *folder)
{
    if (folder->lock >= 0) {
        char *draft = config_draft_path(folder->path);
        unlink(draft);
        free(draft);
        if (folder->is_new)
            rmdir(folder->path);
        close(folder->lock);
    }
    free(folder->path);
    free(folder->config_path);
    free(folder->run_dir);
}

/* Every value is a text in quotes, and each byte that could end or bend it is escaped. */
static void write_setting(FILE *stream, const char *key, const char *value)
{
    char *path =
        client_key_kind(key) == KEY_PATH && !is_uri(value) ? path_absolute(NULL, value) : NULL;
    json_t *as_utf8 = json_string(path ?: value);
    fprintf(stream, "%s = \"", key);
    for (const unsigned char *c = (const unsigned char *)(path ?: value); *c; c++)
        if (*c < ' ' || strchr("\"\\\x7f", *c) || (*c > 0x7f && !as_utf8))
            fprintf(stream, "\\x%02x", *c);
        else
            fputc(*c, stream);
    fputs("\";\n", stream);
    json_decref(as_utf8);
    free(path);
}

static void write_client(FILE *stream, const struct addition *addition)
{
    fputs("# Written by 'nbdcachectl add'. After an edit, run 'nbdcachectl reload'.\n", stream);
    write_setting(stream, "name", addition->name);
    write_setting(stream, "backing", addition->disk);
    for (size_t i = 0; client_key_at(i); i++) {
        const char *value =
            setting_value(addition->settings, addition->setting_count, client_key_at(i));
        if (value)
            write_setting(stream, client_key_at(i), value);
    }
}

int added_write_draft(const struct added_folder *folder, const struct addition *addition,
                      struct error *error)
{
    char *draft = config_draft_path(folder->path);
    unlink(draft);
    int fd = open(draft, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600), cause = errno;
    free(draft);
    if (fd < 0)
        return cannot_write(folder, cause, error);
    FILE *stream = fdopen(fd, "w");
    if (!stream)
        out_of_memory();
    share_like_config(folder, fd, false);
    write_client(stream, addition);
    cause = fflush(stream) != 0 || ferror(stream) || fsync(fd) < 0 ? errno : 0;
    fclose(stream);
    return cause ? cannot_write(folder, cause, error) : 0;
}

int added_publish_draft(const struct added_folder *folder, const char *name, struct error *error)
{
    char *draft = config_draft_path(folder->path), *path = config_added_path(folder->path, name);
    int cause = rename(draft, path) < 0 ? errno : 0;
    if (cause == 0) {
        cause = -(sync_directory_of(path) ?: sync_directory_of(folder->path));
        if (cause)
            unlink(path);
    }
    free(draft);
    free(path);
    return cause ? cannot_write(folder, cause, error) : 0;
}

int added_delete_file(const struct added_folder *folder, const char *name, struct error *error)
{
    char *path = config_added_path(folder->path, name);
    int cause = unlink(path) < 0 ? errno : -sync_directory_of(path);
    free(path);
    return cause && cause != ENOENT ? cannot_write(folder, cause, error) : 0;
}
