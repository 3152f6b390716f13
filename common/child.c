#include "common/child.h"

#include <fcntl.h>
#include <signal.h>
#include <spawn.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "common/memory.h"

/* Descriptors are first copied to higher numbers, as one may lie in the place of another. */
static void arrange(posix_spawn_file_actions_t *actions, const int *fds, int count)
{
    int spare = count;
    for (int i = 0; i < count; i++)
        spare = fds[i] >= spare ? fds[i] + 1 : spare;
    for (int i = 0; i < count; i++)
        if (fds[i] != SPAWN_NOTHING)
            posix_spawn_file_actions_adddup2(actions, fds[i], spare + i);
    for (int i = 0; i < count; i++)
        if (fds[i] == SPAWN_NOTHING)
            posix_spawn_file_actions_addopen(actions, i, "/dev/null", O_RDWR, 0);
        else
            posix_spawn_file_actions_adddup2(actions, spare + i, i);
    posix_spawn_file_actions_addclosefrom_np(actions, count);
}

int spawn_apart(const char *const arguments[], const int *fds, int fd_count, pid_t *pid)
{
    posix_spawn_file_actions_t actions;
    posix_spawnattr_t attributes;
    sigset_t none, all;
    sigemptyset(&none);
    sigfillset(&all);
    posix_spawnattr_init(&attributes);
    posix_spawnattr_setflags(&attributes,
                             POSIX_SPAWN_SETSIGMASK | POSIX_SPAWN_SETSIGDEF | POSIX_SPAWN_SETSID);
    posix_spawnattr_setsigmask(&attributes, &none);
    posix_spawnattr_setsigdefault(&attributes, &all);
    posix_spawn_file_actions_init(&actions);
    arrange(&actions, fds, fd_count);
    int result =
        posix_spawn(pid, arguments[0], &actions, &attributes, (char *const *)arguments, environ);
    posix_spawn_file_actions_destroy(&actions);
    posix_spawnattr_destroy(&attributes);
    return -result;
}

char *find_program(const char *name)
{
    char *directories =
        must_format("%s:/usr/sbin:/sbin:/usr/local/sbin", getenv("PATH") ?: "/usr/bin");
    char *found = NULL, *rest = directories;
    for (const char *directory; !found && (directory = strsep(&rest, ":"));) {
        found = must_format("%s/%s", directory, name);
        if (directory[0] != '/' || access(found, X_OK) < 0) {
            free(found);
            found = NULL;
        }
    }
    free(directories);
    return found;
}
