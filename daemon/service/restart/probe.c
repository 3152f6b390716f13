#include "service/restart/probe.h"

#include <errno.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include "common/child.h"
#include "common/units.h"
#include "service/restart/program.h"

#define PATIENCE_NS (10 * NS_PER_S)
#define EXIT_USAGE 2

static void end(struct probe *probe)
{
    ev_child_stop(probe->runtime->real.ev, &probe->child);
    task_cancel(&probe->timeout);
    close(probe->output);
    probe->is_running = false;
    runtime_wake(probe->runtime);
}

static void on_exit_of_child(struct ev_loop *ev, ev_child *watcher, int events)
{
    struct probe *probe = CONTAINER_OF(watcher, struct probe, child);
    const char *path = program_path();
    char output[1500] = "";
    int status = watcher->rstatus;
    (void)ev, (void)events;
    ssize_t length = pread(probe->output, output, sizeof(output) - 1, 0);
    bool consents = strstr(output, PROBE_CONSENT);
    if (length > 0 && output[length - 1] == '\n')
        output[length - 1] = '\0';
    if (WIFSIGNALED(status))
        error_set(&probe->error, 0, "%s crashed with signal %d; install it again", path,
                  WTERMSIG(status));
    else if (WEXITSTATUS(status) == EXIT_USAGE || (status == 0 && !consents))
        error_set(&probe->error, 0,
                  "%s is no nbdcached that can take over from a running one; if it is an older "
                  "release, stop the daemon and start it",
                  path);
    else if (status != 0)
        error_set(&probe->error, 0, "%s cannot start: %s", path,
                  output[0] ? output : "it gave no reason");
    end(probe);
}

/* Once libev has reaped the child, its id may belong to another process. */
void probe_cancel(struct probe *probe)
{
    if (!probe->is_running)
        return;
    if (!ev_is_pending(&probe->child))
        kill(-probe->child.pid, SIGKILL);
    end(probe);
}

static void time_out(struct task *task)
{
    struct probe *probe = CONTAINER_OF(task, struct probe, timeout);
    error_set(&probe->error, 0, "%s did not check the config within %s; does a disk hang?",
              program_path(), duration_text(PATIENCE_NS).text);
    probe_cancel(probe);
}

void probe_begin(struct probe *probe, struct runtime *runtime, int note)
{
    const char **arguments = program_arguments("--" PROBE_OPTION);
    pid_t pid = 0;
    *probe =
        (struct probe){.runtime = runtime, .output = memfd_create("nbdcache-probe", MFD_CLOEXEC)};
    int result = probe->output < 0 || stat(program_path(), &probe->file) < 0
                     ? -errno
                     : spawn_apart(arguments, (int[]){note, probe->output, probe->output}, 3, &pid);
    free(arguments);
    task_init(&probe->timeout, time_out);
    ev_child_init(&probe->child, on_exit_of_child, pid, 0);
    if (result < 0) {
        error_set(&probe->error, 0, "cannot run %s: %s; install it again", program_path(),
                  strerror(-result));
        end(probe);
        return;
    }
    probe->is_running = true;
    ev_child_start(runtime->real.ev, &probe->child);
    loop_schedule(&runtime->real.loop, &probe->timeout, monotonic_ns() + PATIENCE_NS);
}
