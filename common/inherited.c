#include "common/inherited.h"

#include <fcntl.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "common/memory.h"
#include "common/unix_socket.h"

#define FIRST_FREE_FD 3

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static struct inherited *table;
static size_t count;
static bool has_failed;

/* Without a name, all of that owner's. */
static void remove_entries(const char *owner, const char *name)
{
    size_t left = 0;
    for (size_t i = 0; i < count; i++) {
        struct inherited entry = table[i];
        if (strcmp(entry.owner, owner) != 0 || (name && strcmp(entry.name, name) != 0)) {
            table[left++] = entry;
            continue;
        }
        close(entry.fd);
        free(entry.owner);
        free(entry.name);
    }
    count = left;
}

void inherited_enter(const char *owner, const char *name, int fd)
{
    pthread_mutex_lock(&lock);
    has_failed |= fd < 0;
    if (fd >= 0) {
        remove_entries(owner, name);
        table = must_realloc(table, count + 1, sizeof(*table));
        table[count++] = (struct inherited){must_strdup(owner), must_strdup(name), fd};
    }
    pthread_mutex_unlock(&lock);
}

void inherited_keep(const char *owner, const char *name, int fd)
{
    inherited_enter(owner, name, fcntl(fd, F_DUPFD, FIRST_FREE_FD));
}

bool inherited_all_were_kept(void)
{
    pthread_mutex_lock(&lock);
    bool were_kept = !has_failed;
    has_failed = false;
    pthread_mutex_unlock(&lock);
    return were_kept;
}

int inherited_take(const char *name)
{
    int fd = -1;
    pthread_mutex_lock(&lock);
    for (size_t i = 0; i < count && fd < 0; i++)
        if (strcmp(table[i].name, name) == 0)
            fd = fcntl(table[i].fd, F_DUPFD_CLOEXEC, FIRST_FREE_FD);
    pthread_mutex_unlock(&lock);
    return fd;
}

int inherited_listen(const char *path)
{
    int fd = access(path, F_OK) == 0 ? inherited_take(path) : -1;
    return fd >= 0 ? fd : socket_listen(path);
}

void inherited_release(const char *owner)
{
    pthread_mutex_lock(&lock);
    remove_entries(owner, NULL);
    pthread_mutex_unlock(&lock);
}

const struct inherited *inherited_at(size_t index)
{
    return index < count ? &table[index] : NULL;
}
