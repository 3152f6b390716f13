#include "cli/command.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/signalfd.h>
#include <sys/wait.h>
#include <unistd.h>

#include "cli/signals.h"
#include "common/clock.h"
#include "common/memory.h"

#define STATUS_CANNOT_RUN 126
#define STATUS_NOT_FOUND 127
#define STATUS_SIGNALLED 128
#define GRACE_NS (2 * NS_PER_S)
#define LOOK_INTERVAL_US 10000
#define CHILDREN_MAX 256U

static int watch_signals(sigset_t *before)
{
    sigset_t watched = quitting_signals();
    signal(SIGCHLD, SIG_DFL);
    sigaddset(&watched, SIGCHLD);
    sigprocmask(SIG_BLOCK, &watched, before);
    return signalfd(-1, &watched, SFD_CLOEXEC);
}

/* Gives the errno if it fails. */
static int become(char *const *words, int output, pid_t parent, const sigset_t *mask)
{
    signal(SIGXFSZ, SIG_DFL);
    sigprocmask(SIG_SETMASK, mask, NULL);
    prctl(PR_SET_PDEATHSIG, SIGTERM);
    if (getppid() != parent)
        return ESRCH;
    if (output == STDOUT_FILENO || dup2(output, STDOUT_FILENO) >= 0)
        execvp(words[0], words);
    return errno;
}

/* Gives 0 or an errno. The pipe closes without a word when the exec succeeds. */
static int spawn(struct command *command, char *const *words, int output)
{
    sigset_t mask;
    int report[2], cause = 0;
    pid_t parent = getpid();
    command->signals = watch_signals(&mask);
    if (command->signals < 0 || pipe2(report, O_CLOEXEC) < 0)
        return errno;
    /* Its orphans come to us, so that they can be stopped too. */
    prctl(PR_SET_CHILD_SUBREAPER, 1);
    pid_t pid = fork();
    if (pid == 0) {
        cause = become(words, output, parent, &mask);
        _exit(write(report[1], &cause, sizeof(cause)) < 0 ? STATUS_CANNOT_RUN : STATUS_NOT_FOUND);
    }
    cause = pid < 0 ? errno : 0;
    close(report[1]);
    if (pid > 0 && read(report[0], &cause, sizeof(cause)) > 0)
        waitpid(pid, NULL, 0);
    close(report[0]);
    command->pid = cause ? 0 : pid;
    return cause;
}

int command_start(struct command *command, char *const *words, int output, struct error *error)
{
    int cause = spawn(command, words, output);
    if (cause == 0)
        return 0;
    command->status = cause == ENOENT ? STATUS_NOT_FOUND : STATUS_CANNOT_RUN;
    return error_set(error, -cause, "cannot run %.200s: %s", words[0], strerror(cause));
}

static void note_end(struct command *command, pid_t pid, int status)
{
    if (pid != command->pid)
        return;
    command->pid = 0;
    command->status =
        WIFSIGNALED(status) ? STATUS_SIGNALLED + WTERMSIG(status) : WEXITSTATUS(status);
}

enum command_event command_take_signal(struct command *command)
{
    struct signalfd_siginfo info;
    int status;
    if (read(command->signals, &info, sizeof(info)) > 0 && info.ssi_signo != SIGCHLD)
        return COMMAND_INTERRUPTED;
    for (pid_t pid; (pid = waitpid(-1, &status, WNOHANG)) > 0;)
        note_end(command, pid, status);
    return command->pid ? COMMAND_GOES_ON : COMMAND_ENDED;
}

/* A kernel may lack this list, and then the orphans are not found. */
static size_t list_orphans(pid_t *pids)
{
    char *path = must_format("/proc/self/task/%d/children", getpid()), word[16];
    FILE *list = fopen(path, "re");
    size_t count = 0;
    while (list && count < CHILDREN_MAX && fscanf(list, "%15s", word) == 1)
        pids[count++] = (pid_t)strtol(word, NULL, 10);
    if (list)
        fclose(list);
    free(path);
    return count;
}

/* False if it outlives SIGKILL too, as one does that hangs in the kernel or is another user's. */
static bool await_end(struct command *command, pid_t pid, uint64_t deadline_ns)
{
    int status = 0;
    while (waitpid(pid, &status, WNOHANG) == 0) {
        uint64_t now_ns = monotonic_ns();
        if (now_ns >= deadline_ns)
            kill(pid, SIGKILL);
        if (now_ns >= deadline_ns + GRACE_NS)
            return false;
        usleep(LOOK_INTERVAL_US);
    }
    note_end(command, pid, status);
    return true;
}

/* One generation at a time: the children of those that end become ours. */
void command_stop(struct command *command)
{
    pid_t pids[CHILDREN_MAX] = {command->pid};
    uint64_t deadline_ns = monotonic_ns() + GRACE_NS;
    bool have_ended = true;
    for (size_t count = command->pid ? 1 : list_orphans(pids); count && have_ended;
         count = list_orphans(pids)) {
        for (size_t i = 0; i < count; i++)
            kill(pids[i], SIGTERM);
        for (size_t i = 0; i < count; i++)
            have_ended &= await_end(command, pids[i], deadline_ns);
    }
}
