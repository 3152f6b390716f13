#include "cli/signals.h"

#include <sys/signalfd.h>

#include "common/util.h"

int hold_quitting_signals(sigset_t *before)
{
    static const int quitting[] = {SIGINT, SIGTERM, SIGHUP};
    sigset_t held;
    struct sigaction action;
    sigemptyset(&held);
    for (size_t i = 0; i < ARRAY_LENGTH(quitting); i++)
        if (sigaction(quitting[i], NULL, &action) == 0 && action.sa_handler != SIG_IGN)
            sigaddset(&held, quitting[i]);
    pthread_sigmask(SIG_BLOCK, &held, before);
    return signalfd(-1, &held, SFD_CLOEXEC);
}
