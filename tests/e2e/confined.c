/* Confines itself like an nbdkit, and prints which of its attempts worked. */
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <unistd.h>

#include "common/unix_socket.h"
#include "plugin/confine.h"

static void tell(const char *attempt, long result)
{
    if (result >= 0)
        puts(attempt);
}

/* usage: confined KEY_FILE OTHER_FILE SOCKET not|fully|key */
int main(int argc, char **argv)
{
    pid_t parent = getppid();
    if (argc != 5)
        return 2;
    if (argv[4][0] != 'n')
        tell("confined", confine(argv[4][0] == 'k' ? argv[1] : NULL));
    tell("key", open(argv[1], O_RDONLY));
    tell("read", open(argv[2], O_RDONLY));
    tell("write", open(argv[1], O_WRONLY));
    tell("connect", socket_connect(argv[3]));
    tell("signal", kill(parent, 0));
    tell("unlink", unlink(argv[2]));
    pid_t child = fork();
    if (child == 0)
        _exit(0);
    tell("fork", child);
    fflush(stdout);
    _exit(0);
}
