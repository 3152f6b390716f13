#include "cli/signals.h"

#include <sys/signalfd.h>

#include "common/util.h"

/* A signal that our caller ignores, as nohup does, stays ignored. */
sigset_t quitting_signals(void)
{
    static const int quitting[] = {SIGINT, SIGTERM, SIGHUP};
    sigset_t signals;
    struct sigaction action;
    sigemptyset(&signals);
    for (size_t i = 0; i < ARRAY_LENGTH(quitting); i++)
        if (sigaction(quitting[i], NULL, &action) == 0 && action.sa_handler != SIG_IGN)
            sigaddset(&signals, quitting[i]);
    return signals;
}

int hold_quitting_signals(sigset_t *before)
{
    sigset_t held = quitting_signals();
    pthread_sigmask(SIG_BLOCK, &held, before);
    return signalfd(-1, &held, SFD_CLOEXEC);
}
