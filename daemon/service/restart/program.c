#include "service/restart/program.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/auxv.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <unistd.h>

#include "common/memory.h"
#include "common/paths.h"

#define VARIABLE "NBDCACHE_RESTART"
/* For the new program to open the cache. It is less than nbdkit's plugin waits. */
#define START_PATIENCE_S 40U

static const int fatal_signals[] = {SIGSEGV, SIGBUS, SIGILL, SIGFPE, SIGABRT, SIGSYS, SIGALRM};

/* A signal handler needs all of this. */
static struct {
    char *path, **arguments, **environment;
    char setting[64];
    int note, old_file, reason;
    bool can_go_back;
    struct error failure;
} program = {.note = -1, .old_file = -1, .reason = -1};

static size_t length_of(char *const *words)
{
    size_t count = 0;
    while (words[count])
        count++;
    return count;
}

static void make_environment(void)
{
    size_t count = length_of(environ);
    snprintf(program.setting, sizeof(program.setting), VARIABLE "=%d,%d,%d", program.note,
             program.old_file, program.reason);
    program.environment = must_realloc(program.environment, count + 2, sizeof(char *));
    program.environment[0] = program.setting;
    memcpy(program.environment + 1, environ, (count + 1) * sizeof(char *));
}

void program_hold_signals(void)
{
    sigset_t held;
    sigemptyset(&held);
    sigaddset(&held, SIGHUP);
    sigaddset(&held, SIGINT);
    sigaddset(&held, SIGTERM);
    sigprocmask(SIG_SETMASK, &held, NULL);
}

/* It is safe in a signal handler. For the cache, an exec at any moment is like a crash. */
void program_go_back(const char *reason)
{
    alarm(0);
    program_hold_signals();
    if (pwrite(program.reason, reason, strlen(reason), 0) > 0)
        fexecve(program.old_file, program.arguments, program.environment);
    _exit(EXIT_FAILURE);
}

static void on_fatal_signal(int number)
{
    program_go_back(number == SIGALRM ? "the new program did not start in time"
                                      : "the new program crashed while it started");
}

static void set_way_back(bool is_open)
{
    if (is_open == program.can_go_back)
        return;
    program.can_go_back = is_open;
    alarm(is_open ? START_PATIENCE_S : 0);
    for (size_t i = 0; i < ARRAY_LENGTH(fatal_signals); i++)
        signal(fatal_signals[i], is_open ? on_fatal_signal : SIG_DFL);
}

static int next_number(char **text)
{
    int number = (int)strtol(*text, text, 10);
    *text += **text == ',';
    return number;
}

int program_begin(char **arguments)
{
    char *numbers = getenv(VARIABLE);
    program.arguments = arguments;
    /* NOLINTNEXTLINE(performance-no-int-to-ptr): the kernel gives the address as a number. */
    program.path = path_absolute(NULL, (const char *)getauxval(AT_EXECFN));
    if (!numbers)
        return -1;
    program.note = next_number(&numbers);
    program.old_file = next_number(&numbers);
    program.reason = next_number(&numbers);
    unsetenv(VARIABLE);
    make_environment();
    set_way_back(pread(program.reason, program.failure.text, sizeof(program.failure.text) - 1, 0) ==
                 0);
    return program.note;
}

const char *program_path(void)
{
    return program.path;
}

/* A program that was started by its descriptor is named after that number. */
void program_set_path(const char *path)
{
    free(program.path);
    program.path = must_strdup(path);
    prctl(PR_SET_NAME, basename(path));
}

const char **program_arguments(const char *option)
{
    size_t count = length_of(program.arguments);
    const char **words = must_calloc(count + 2, sizeof(*words));
    words[0] = program.path;
    words[1] = option;
    memcpy(words + 2, program.arguments + 1, (count - 1) * sizeof(*words));
    return words;
}

int program_prepare(struct error *error)
{
    program.old_file = open("/proc/self/exe", O_PATH);
    program.reason = program.old_file < 0 ? -1 : memfd_create("nbdcache-failure", 0);
    return program.reason >= 0 ? 0
                               : error_set(error, -errno, "cannot keep the old program at hand: %s",
                                           strerror(errno));
}

static bool is_same_file(const struct stat *one, const struct stat *other)
{
    return one->st_dev == other->st_dev && one->st_ino == other->st_ino &&
           one->st_ctim.tv_sec == other->st_ctim.tv_sec &&
           one->st_ctim.tv_nsec == other->st_ctim.tv_nsec;
}

void program_replace(int note, const struct stat *checked)
{
    struct stat found;
    struct error error;
    program.note = note;
    make_environment();
    if (stat(program.path, &found) < 0 || !is_same_file(&found, checked)) {
        error_set(&error, 0, "%s was replaced again after it was checked", program.path);
    } else {
        execve(program.path, program.arguments, program.environment);
        error_set(&error, 0, "cannot run %s: %s", program.path, strerror(errno));
    }
    program_go_back(error.text);
}

bool program_can_go_back(void)
{
    return program.can_go_back;
}

const char *program_failure(void)
{
    return program.failure.text;
}

void program_commit(void)
{
    int *fds[] = {&program.note, &program.old_file, &program.reason};
    set_way_back(false);
    for (size_t i = 0; i < ARRAY_LENGTH(fds); i++) {
        if (*fds[i] >= 0)
            close(*fds[i]);
        *fds[i] = -1;
    }
    program.failure.text[0] = '\0';
}
