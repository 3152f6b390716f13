#include "cli/tool.h"

#include <errno.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include "common/child.h"
#include "common/memory.h"

#define STREAMS 3

static char *read_back(int fd)
{
    off_t size = lseek(fd, 0, SEEK_END);
    char *text = size < 0 ? NULL : must_calloc((size_t)size + 1, 1);
    if (!text || pread(fd, text, (size_t)size, 0) != size) {
        free(text);
        return NULL;
    }
    while (size > 0 && text[size - 1] == '\n')
        text[--size] = '\0';
    return text;
}

/* Gives the wait status, or a negative errno. */
static int run_on_streams(const char *const *words, const int *streams, const char *input)
{
    size_t length = strlen(input);
    pid_t pid;
    if (streams[0] < 0 || streams[1] < 0 || streams[2] < 0 ||
        pwrite(streams[0], input, length, 0) != (ssize_t)length)
        return -(errno ?: EIO);
    signal(SIGCHLD, SIG_DFL);
    int status = spawn_apart(words, streams, STREAMS, &pid);
    while (status == 0 && waitpid(pid, &status, 0) < 0)
        if (errno != EINTR)
            return -errno;
    return status;
}

static void describe_failure(const char *name, int messages, struct error *error)
{
    char *text = read_back(messages), *rest = text;
    const char *separator = ": ";
    error_set(error, 0, "%s failed", name);
    for (const char *line; (line = strsep(&rest, "\n"));) {
        line += strncmp(line, "error: ", strlen("error: ")) == 0 ? strlen("error: ") : 0;
        if (line[0]) {
            error_append(error, separator, "%s", line);
            separator = "; ";
        }
    }
    free(text);
}

char *tool_run(const char *package, const char *const *words, const char *input,
               struct error *error)
{
    char *program = find_program(words[0]), *output = NULL;
    if (!program) {
        error_set(error, 0, "this needs %s; install the package %s", words[0], package);
        return NULL;
    }
    const char *command[TOOL_WORDS_MAX + 1] = {program};
    for (size_t i = 1; i < TOOL_WORDS_MAX && words[i]; i++)
        command[i] = words[i];
    /* Files in memory never fill up as pipes do, and keep a domain's passwords off the disk. */
    int streams[STREAMS];
    for (size_t i = 0; i < STREAMS; i++)
        streams[i] = memfd_create(words[0], MFD_CLOEXEC);
    int status = run_on_streams(command, streams, input ?: "");
    if (status < 0)
        error_set(error, 0, "cannot run %s: %s", program, strerror(-status));
    else if (status > 0 || !(output = read_back(streams[1])))
        describe_failure(words[0], streams[2], error);
    for (size_t i = 0; i < STREAMS; i++)
        if (streams[i] >= 0)
            close(streams[i]);
    free(program);
    return output;
}
