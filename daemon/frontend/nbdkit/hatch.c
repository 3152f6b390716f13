#include "frontend/nbdkit/hatch.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include "common/memory.h"

#define NAME_FORMAT "%s@%08x-%x"
#define BACKLOG 64

/* The directory is named by a descriptor, since the whole path may be too long for an address. */
static int use_address(int (*use)(int, const struct sockaddr *, socklen_t), int fd,
                       const struct hatch_name *name)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    int directory = open(name->directory, O_PATH | O_DIRECTORY | O_CLOEXEC);
    if (directory < 0)
        return -errno;
    snprintf(address.sun_path, sizeof(address.sun_path), "/proc/self/fd/%d/" NAME_FORMAT, directory,
             name->client, name->tcp_mark, (unsigned)name->pid);
    int result = use(fd, (const struct sockaddr *)&address, sizeof(address)) < 0 ? -errno : 0;
    close(directory);
    return result;
}

static int bind_to(int fd, const struct sockaddr *address, socklen_t length)
{
    return bind(fd, address, length);
}

static int connect_to(int fd, const struct sockaddr *address, socklen_t length)
{
    return connect(fd, address, length);
}

int hatch_new(void)
{
    int fd = socket(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0);
    return fd < 0 ? -errno : fd;
}

int hatch_listen(int fd, const struct hatch_name *name)
{
    return use_address(bind_to, fd, name) ?: listen(fd, BACKLOG) < 0 ? -errno : 0;
}

void hatch_remove(const struct hatch_name *name)
{
    char *path = must_format("%s/" NAME_FORMAT, name->directory, name->client, name->tcp_mark,
                             (unsigned)name->pid);
    unlink(path);
    free(path);
}

static bool parse(const char *text, struct hatch_name *name)
{
    size_t length = strlen(name->client);
    char *rest;
    if (strncmp(text, name->client, length) != 0 || text[length] != '@')
        return false;
    name->tcp_mark = (uint32_t)strtoul(text + length + 1, &rest, 16);
    if (*rest != '-')
        return false;
    name->pid = (pid_t)strtoul(rest + 1, &rest, 16);
    return *rest == '\0' && name->pid > 0;
}

void hatch_visit_all(const char *directory, const char *client,
                     void (*visit)(void *context, const struct hatch_name *name, int door),
                     void *context)
{
    struct hatch_name name = {.directory = directory, .client = client};
    DIR *listing = opendir(directory);
    if (!listing)
        return;
    for (const struct dirent *entry; (entry = readdir(listing));) {
        if (!parse(entry->d_name, &name))
            continue;
        int door = socket(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
        if (door >= 0 && use_address(connect_to, door, &name) == 0) {
            visit(context, &name, door);
            continue;
        }
        /* One that cannot be reached now must not send its old writes to a later daemon. */
        hatch_remove(&name);
        if (door >= 0)
            close(door);
    }
    closedir(listing);
}
