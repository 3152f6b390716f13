#include "disk/qcow2/tools.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "common/child.h"
#include "common/clock.h"

#define SHELL_WORDS 3U

/* The shell waits until the lifeline is tied, and gives up if we die before that. */
static const char launcher[] = "read -r _ && LISTEN_FDS=1 LISTEN_PID=$$ exec \"$0\" \"$@\"";

static void drop(int *fd)
{
    if (*fd >= 0)
        close(*fd);
    *fd = -1;
}

/* The kernel signals the owner of a pipe's reading end when its last writer is closed. */
static bool tie_lifeline(int reading_end, pid_t pid)
{
    return fcntl(reading_end, F_SETOWN, pid) == 0 && fcntl(reading_end, F_SETSIG, SIGKILL) == 0 &&
           fcntl(reading_end, F_SETFL, O_ASYNC) == 0;
}

/* A socket carries the word to go, as a pipe would raise SIGPIPE if the shell were gone. */
static int launch(struct tool *tool, const char *const *arguments, const int *gifts)
{
    int go[2] = {-1, -1}, line[2] = {-1, -1};
    pid_t pid = 0;
    tool->output = memfd_create("output", MFD_CLOEXEC);
    tool->messages = memfd_create("messages", MFD_CLOEXEC);
    bool is_ready = tool->output >= 0 && tool->messages >= 0 &&
                    socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, go) == 0 &&
                    pipe2(line, O_CLOEXEC) == 0;
    const int fds[] = {go[0], tool->output, tool->messages, gifts[0], gifts[1], gifts[2], line[0]};
    int result = is_ready ? spawn_apart(arguments, fds, ARRAY_LENGTH(fds), &pid) : -errno;
    tool->lifeline = line[1];
    tool->far_end = line[0];
    if (result == 0) {
        tool->process = (int)syscall(SYS_pidfd_open, pid, 0);
        if (tool->process < 0 || !tie_lifeline(line[0], pid) ||
            send(go[1], "\n", 1, MSG_NOSIGNAL) != 1)
            result = -errno;
    }
    drop(&go[0]);
    drop(&go[1]);
    return result;
}

int tool_start(struct tool *tool, const char *const *words, const int gifts[TOOL_GIFTS_MAX],
               struct error *error)
{
    char *program = find_program(words[0]);
    *tool = TOOL_NONE;
    if (!program)
        return error_set(error, -ENOENT,
                         "a qcow2 image needs %s, which is not on the PATH. Install qemu's tools; "
                         "on Debian, the package is qemu-utils",
                         words[0]);
    const char *arguments[SHELL_WORDS + TOOL_WORDS_MAX + 1] = {"/bin/sh", "-c", launcher, program};
    for (size_t i = 1; words[i]; i++) {
        INVARIANT(i < TOOL_WORDS_MAX);
        arguments[SHELL_WORDS + i] = words[i];
    }
    int result = launch(tool, arguments, gifts);
    free(program);
    if (result == 0)
        return 0;
    tool_free(tool);
    return error_set(error, result, "cannot run %s: %s", words[0], strerror(-result));
}

void tool_allow_clean_end(struct tool *tool)
{
    fcntl(tool->far_end, F_SETSIG, SIGTERM);
    drop(&tool->far_end);
}

bool tool_has_ended(struct tool *tool, uint64_t patience_ns)
{
    uint64_t now_ns = monotonic_ns(), deadline_ns = now_ns + patience_ns;
    for (; tool->process >= 0; now_ns = monotonic_ns()) {
        uint64_t left_ns = min_u64(deadline_ns - min_u64(now_ns, deadline_ns), NS_PER_S);
        struct pollfd exit = {.fd = tool->process, .events = POLLIN};
        if (poll(&exit, 1, (int)div_round_up(left_ns, NS_PER_MS)) > 0)
            drop(&tool->process);
        else if (left_ns == 0)
            return false;
    }
    return true;
}

void tool_ask_to_end(struct tool *tool)
{
    drop(&tool->lifeline);
}

void tool_kill(const struct tool *tool)
{
    if (tool->process >= 0)
        syscall(SYS_pidfd_send_signal, tool->process, SIGKILL, NULL, 0);
}

void tool_free(struct tool *tool)
{
    tool_kill(tool);
    drop(&tool->process);
    drop(&tool->lifeline);
    drop(&tool->far_end);
    drop(&tool->output);
    drop(&tool->messages);
}

bool tool_blame(const struct tool *tool, const char *path, struct error *error)
{
    char text[512] = "";
    if (pread(tool->messages, text, sizeof(text) - 1, 0) <= 0)
        return false;
    error_set(error, 0, "qemu cannot use %s: %.*s", path, (int)strcspn(text, "\n"), text);
    return true;
}

json_t *qemu_describe(const char *path, const char *format, uint64_t patience_ns,
                      struct error *error)
{
    static const int no_gifts[] = {SPAWN_NOTHING, SPAWN_NOTHING, SPAWN_NOTHING};
    const char *words[] = {"qemu-img",      "info", "--output=json",
                           "--force-share", path,   format ? "-f" : NULL,
                           format,          NULL};
    struct tool tool;
    if (tool_start(&tool, words, no_gifts, error) < 0)
        return NULL;
    bool has_ended = tool_has_ended(&tool, patience_ns);
    json_t *facts = has_ended && lseek(tool.output, 0, SEEK_SET) == 0
                        ? json_loadfd(tool.output, JSON_ALLOW_NUL, NULL)
                        : NULL;
    if (!facts && !tool_blame(&tool, path, error))
        error_set(error, 0, "qemu-img %s when it was asked about %s",
                  has_ended ? "gave no answer" : "took too long", path);
    tool_free(&tool);
    return facts;
}

/*
 * Our own locks last from one server to the next, and would shut out qemu's. With lazy refcounts,
 * the file would be in need of repair for as long as a server runs.
 */
char *qemu_image_options(const char *path, bool is_block_device)
{
    char *escaped = must_calloc(strlen(path) + 1, 2), *end = escaped;
    for (; *path; path++)
        end = *path == ',' ? stpcpy(end, ",,") : (*end = *path, end + 1);
    char *options = must_format(
        "driver=qcow2,lazy-refcounts=off,file.driver=%s,file.locking=off,file.filename=%s",
        is_block_device ? "host_device" : "file", escaped);
    free(escaped);
    return options;
}
