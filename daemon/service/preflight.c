#include "service/preflight.h"

#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "common/child.h"
#include "common/log.h"
#include "common/paths.h"
#include "common/units.h"
#include "common/unix_socket.h"
#include "disk/cache/cache.h"
#include "disk/cache/cache_mount.h"
#include "disk/image_format.h"
#include "disk/locks.h"
#include "disk/qcow2/chain.h"
#include "frontend/nbdkit/programs.h"
#include "store/format.h"

struct preflight {
    const struct config *config;
    bool force_format;
    bool has_daemon; /* so the locks and ports that are taken are probably its own */
    unsigned warnings;
    /* What each cache file has yet to take from its file system. */
    struct {
        dev_t file_system;
        uint64_t bytes;
    } growth[CACHE_DEVICES_MAX];
    unsigned growth_count;
    /* The devices that hold a cache already. */
    struct {
        const char *path;
        uint64_t cache_id, member_id;
    } members[CACHE_DEVICES_MAX];
    unsigned member_count;
};

static void warn(struct preflight *preflight, const char *place, const char *format, ...)
    PRINTF_LIKE(3);

static void warn(struct preflight *preflight, const char *place, const char *format, ...)
{
    struct error line;
    va_list values;
    va_start(values, format);
    vsnprintf(line.text, sizeof(line.text), format, values);
    va_end(values);
    log_warning("%s%s%s.", place ?: "", place ? ": " : "", line.text);
    preflight->warnings++;
}

/* A start makes the missing folders, so the nearest one that exists decides. */
static void check_folder(struct preflight *preflight, const char *key, const char *path)
{
    char *nearest = must_strdup(path);
    struct stat status = {0};
    while (stat(nearest, &status) < 0 && strcmp(nearest, "/") != 0) {
        char *parent = path_directory(nearest);
        free(nearest);
        nearest = parent;
    }
    if (!S_ISDIR(status.st_mode))
        warn(preflight, NULL, "The %s %s cannot be used, because %s is not a folder", key, path,
             nearest);
    else if (access(nearest, W_OK | X_OK) < 0)
        warn(preflight, NULL, "The %s %s cannot be used, because this user cannot write in %s: %s",
             key, path, nearest, strerror(errno));
    else if (strcmp(key, "run_dir") == 0 && strcmp(nearest, path) == 0 && geteuid() != 0 &&
             status.st_uid != 0 && status.st_uid != geteuid())
        warn(preflight, NULL, "The run_dir %s belongs to another user; choose one of yours", path);
    free(nearest);
}

/* It opens for reading only, since others take an open for writing as a sign of change. */
static bool open_to_look(struct preflight *preflight, const char *place, const char *path,
                         bool read_only, struct file *file)
{
    struct error error;
    if (file_open(file, path, FILE_READ_ONLY | FILE_NO_DIRECT, &error) < 0) {
        warn(preflight, place, "The daemon could not use this path: %s", error.text);
        return false;
    }
    if (!read_only && access(path, W_OK) < 0)
        warn(preflight, place, "This user cannot write to %s: %s", path, strerror(errno));
    if (preflight->has_daemon)
        return true;
    bool is_busy = lock_is_held(file->buffered, read_only);
    if (!is_busy && file->is_block_device && !read_only) {
        int fd = open(path, O_RDONLY | O_EXCL | O_CLOEXEC);
        is_busy = fd < 0 && errno == EBUSY;
        if (fd >= 0)
            close(fd);
    }
    if (is_busy)
        warn(preflight, place, "%s is mounted or in use by another program; stop that first", path);
    return true;
}

static void check_room(struct preflight *preflight, const struct device_config *device,
                       const char *existing, uint64_t present_bytes)
{
    struct stat status;
    struct statvfs space;
    if (device->size_bytes <= present_bytes || stat(existing, &status) < 0 ||
        statvfs(existing, &space) < 0 || space.f_blocks == 0)
        return;
    uint64_t needed = 0, room = space.f_bavail * space.f_frsize;
    preflight->growth[preflight->growth_count].file_system = status.st_dev;
    preflight->growth[preflight->growth_count++].bytes = device->size_bytes - present_bytes;
    for (unsigned i = 0; i < preflight->growth_count; i++)
        if (preflight->growth[i].file_system == status.st_dev)
            needed += preflight->growth[i].bytes;
    if (needed > room)
        warn(preflight, device->place,
             "The cache needs %s more on the file system of %s, which has only %s free; use a "
             "smaller size",
             size_text(needed).text, device->path, size_text(room).text);
}

static void check_new_device(struct preflight *preflight, const struct device_config *device)
{
    char *folder = path_directory(device->path);
    if (strncmp(device->path, "/dev/", 5) == 0 && strncmp(device->path, "/dev/shm/", 9) != 0)
        warn(preflight, device->place, "The cache device %s does not exist", device->path);
    else if (access(folder, F_OK) < 0)
        warn(preflight, device->place,
             "The folder %s of the cache does not exist; create it, or mount its file system",
             folder);
    else if (!device->size_bytes)
        warn(preflight, device->place,
             "The cache device %s does not exist; give a size to create it", device->path);
    else if (access(folder, W_OK | X_OK) < 0)
        warn(preflight, device->place, "This user cannot create the cache in %s: %s", folder,
             strerror(errno));
    else
        check_room(preflight, device, folder, 0);
    free(folder);
}

/* The newer of the copies that can be used, or the most telling reason why there is none. */
static int read_superblock(const struct file *file, struct superblock *newest)
{
    int best = -EMEDIUMTYPE;
    for (size_t copy = 0; copy < SUPERBLOCK_COPIES && best != -EPROTONOSUPPORT; copy++) {
        uint8_t page[PAGE_BYTES] = {0};
        struct superblock super;
        int result = pread(file->buffered, page, PAGE_BYTES, (off_t)(copy * SUPERBLOCK_STRIDE)) < 0
                         ? -EUCLEAN
                         : superblock_decode(page, &super);
        if (result == 0 && (best < 0 || super.generation > newest->generation))
            *newest = super;
        if (result == 0 || result == -EPROTONOSUPPORT || best == -EMEDIUMTYPE)
            best = result;
    }
    return best;
}

static void check_member(struct preflight *preflight, const struct device_config *device,
                         const struct file *file)
{
    struct superblock super = {0};
    int result = read_superblock(file, &super);
    if (result == -EPROTONOSUPPORT)
        warn(preflight, device->place,
             "%s has a newer format than this release reads; use the release that wrote it",
             device->path);
    if (result == -EUCLEAN && !preflight->force_format)
        warn(preflight, device->place, "The superblocks of %s are damaged or cannot be read",
             device->path);
    if (result < 0 || (super.flags & SUPERBLOCK_BLANK))
        return;
    if (file->size_bytes < geometry_device_bytes(&super.geometry, super.block_bytes))
        warn(preflight, device->place, "%s is smaller than it was formatted; give it its size back",
             device->path);
    for (unsigned i = 0; i < preflight->member_count; i++)
        if (preflight->members[i].cache_id != super.cache_id)
            warn(preflight, device->place,
                 "%s and %s belong to different caches; list the devices of one only",
                 preflight->members[i].path, device->path);
        else if (preflight->members[i].member_id == super.member_id)
            warn(preflight, device->place, "%s is a copy of the cache device %s; list only one",
                 device->path, preflight->members[i].path);
    preflight->members[preflight->member_count].path = device->path;
    preflight->members[preflight->member_count].cache_id = super.cache_id;
    preflight->members[preflight->member_count++].member_id = super.member_id;
}

static void check_device(struct preflight *preflight, const struct device_config *device)
{
    struct error error;
    struct file file;
    if (cache_mount_check(preflight->config->state_dir, device->path, preflight->force_format,
                          &error) < 0) {
        warn(preflight, device->place, "%s", error.text);
        return;
    }
    if (access(device->path, F_OK) < 0 && errno == ENOENT) {
        check_new_device(preflight, device);
        return;
    }
    if (!open_to_look(preflight, device->place, device->path, false, &file))
        return;
    if (cache_device_examine(&file, device->path, preflight->force_format, &error) < 0)
        warn(preflight, device->place, "%s", error.text);
    else
        check_member(preflight, device, &file);
    if ((device->size_bytes ?: file.size_bytes) < CACHE_DEVICE_BYTES_MIN)
        warn(preflight, device->place, "The cache device %s needs a size of 4M or more",
             device->path);
    else if (!file.is_block_device)
        check_room(preflight, device, device->path, file.size_bytes);
    else if (device->size_bytes > file.size_bytes)
        warn(preflight, device->place, "%s has only %s; lower its size, or leave that out",
             device->path, size_text(file.size_bytes).text);
    file_close(&file);
}

static bool has_program(const char *name)
{
    char *path = find_program(name);
    bool is_found = path != NULL;
    free(path);
    return is_found;
}

static void check_chain(struct preflight *preflight, const struct client_config *client)
{
    struct chain chain;
    struct error error;
    if (chain_find(&chain, client->backing, client->read_only, client->timeout_ns, &error) < 0)
        warn(preflight, client->place, "%s", error.text);
    chain_free(&chain);
}

static void check_format(struct preflight *preflight, const struct client_config *client,
                         const struct file *file)
{
    uint8_t start[PAGE_BYTES] = {0};
    if (pread(file->buffered, start, sizeof(start), 0) < 0) {
        warn(preflight, client->place, "%s cannot be read: %s", client->backing, strerror(errno));
        return;
    }
    const char *found = image_format_of(start);
    bool looks_like_qcow2 = found && strcmp(found, "qcow2") == 0;
    if (is_qcow2(client) && !looks_like_qcow2)
        warn(preflight, client->place, "%s is not a qcow2 image; correct its format",
             client->backing);
    else if (is_qcow2(client) && has_program("qemu-img"))
        check_chain(preflight, client);
    else if (found && client->format == DISK_FORMAT_UNSTATED)
        warn(preflight, client->place, "%s is a %s file, not a raw disk; %s", client->backing,
             found,
             looks_like_qcow2 ? "set format = \"qcow2\", or give --format qcow2"
                              : "convert it with 'qemu-img convert -O raw'");
}

static void check_server(struct preflight *preflight, const struct client_config *client)
{
    const char *value = strstr(client->backing, "socket=");
    if (!value)
        return;
    value += strlen("socket=");
    char *path = must_format("%.*s", (int)strcspn(value, "&"), value);
    if (!strchr(path, '%') && access(path, W_OK) < 0)
        warn(preflight, client->place, "The NBD server of client %s cannot be reached at %s: %s",
             client->name, path, strerror(errno));
    free(path);
}

static void check_address(struct preflight *preflight, const char *place,
                          const struct tcp_address *address)
{
    if (!address->text[0])
        return;
    int fd = tcp_listen(address);
    if (fd >= 0)
        close(fd);
    else if (fd != -EADDRINUSE || !preflight->has_daemon)
        warn(preflight, place, "The daemon could not listen on %s: %s", address->text,
             strerror(-fd));
}

static bool may_give_socket_away(const struct client_config *client)
{
    return geteuid() == 0 ||
           ((client->socket_owner == (uid_t)-1 || client->socket_owner == geteuid()) &&
            (client->socket_group == (gid_t)-1 || client->socket_group == getegid() ||
             group_member(client->socket_group)));
}

static void check_client(struct preflight *preflight, const struct client_config *client)
{
    struct file file;
    if (is_uri(client->backing)) {
        check_server(preflight, client);
    } else if (access(client->backing, F_OK) < 0 && errno == ENOENT) {
        warn(preflight, client->place, "The disk %s of client %s does not exist", client->backing,
             client->name);
    } else if (open_to_look(preflight, client->place, client->backing, client->read_only, &file)) {
        check_format(preflight, client, &file);
        file_close(&file);
    }
    check_address(preflight, client->place, &client->tcp.address);
    if (!may_give_socket_away(client))
        warn(preflight, client->place,
             "This user cannot give the socket of client %s that owner or group", client->name);
}

static void check_programs(struct preflight *preflight)
{
    static const char *const qemu_tools[] = {"qemu-nbd", "qemu-img"};
    const struct config *config = preflight->config;
    bool needs_nbdkit = false, needs_qemu = false;
    struct programs programs = {0};
    struct error error;
    for (size_t i = 0; i < config->client_count; i++) {
        needs_nbdkit |= !config->clients[i].is_direct || config->clients[i].tcp.address.text[0];
        needs_qemu |= is_qcow2(&config->clients[i]);
    }
    if (needs_nbdkit && programs_find(&programs, &error) < 0)
        warn(preflight, NULL, "%s", error.text);
    programs_free(&programs);
    for (size_t i = 0; i < ARRAY_LENGTH(qemu_tools) && needs_qemu; i++)
        if (!has_program(qemu_tools[i]))
            warn(preflight, NULL,
                 "A qcow2 image needs %s, which is not on the PATH; on Debian, install qemu-utils",
                 qemu_tools[i]);
}

static void check_memory(struct preflight *preflight)
{
    uint64_t host_bytes = (uint64_t)sysconf(_SC_PHYS_PAGES) * (uint64_t)sysconf(_SC_PAGESIZE);
    if (preflight->config->engine.ram_bytes > host_bytes)
        warn(preflight, NULL, "The cache is to use %s of RAM, and this host has only %s",
             size_text(preflight->config->engine.ram_bytes).text, size_text(host_bytes).text);
}

static bool has_daemon(const struct config *config)
{
    char *path = config_control_path(config->run_dir);
    int fd = socket_connect(path);
    free(path);
    if (fd >= 0)
        close(fd);
    return fd >= 0;
}

unsigned preflight_warn(const struct config *config, bool force_format)
{
    struct preflight preflight = {
        .config = config, .force_format = force_format, .has_daemon = has_daemon(config)};
    if (preflight.has_daemon)
        log_info("A daemon is already running in %s, so locks and ports in use are not reported.",
                 config->run_dir);
    check_folder(&preflight, "run_dir", config->run_dir);
    check_folder(&preflight, "state_dir", config->state_dir);
    check_programs(&preflight);
    check_memory(&preflight);
    check_address(&preflight, NULL, &config->metrics_address);
    for (unsigned i = 0; i < config->device_count; i++)
        check_device(&preflight, &config->devices[i]);
    for (size_t i = 0; i < config->client_count; i++)
        check_client(&preflight, &config->clients[i]);
    return preflight.warnings;
}
