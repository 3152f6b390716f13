#include "cli/question.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>
#include <unistd.h>

#include "common/memory.h"

struct process {
    pid_t parent, foreground_leader; /* the second is -1 if it has no terminal of its own */
    bool is_sudo;
};

static struct process look_at(pid_t pid)
{
    struct process process = {0};
    char *path = must_format("/proc/%d/stat", pid), line[512] = "", parent[16], leader[16];
    FILE *file = fopen(path, "re");
    const char *rest = file && fgets(line, sizeof(line), file) ? strrchr(line, ')') : NULL;
    if (rest && sscanf(rest, ") %*s %15s %*s %*s %*s %15s", parent, leader) == 2)
        process = (struct process){(pid_t)strtol(parent, NULL, 10), (pid_t)strtol(leader, NULL, 10),
                                   strstr(line, " (sudo) ") || strstr(line, " (doas) ")};
    if (file)
        fclose(file);
    free(path);
    return process;
}

/*
 * A script that was started from a terminal hands that terminal on. But a shell makes a command
 * that was typed the leader of the foreground job, while a script leads the job of its commands.
 * sudo may give its command a terminal of its own, so then it is sudo that must have been typed.
 */
static bool was_typed(void)
{
    pid_t pid = getpid();
    struct process process = look_at(pid);
    for (struct process parent; (parent = look_at(process.parent)).is_sudo; process = parent)
        pid = process.parent;
    return process.foreground_leader == pid || process.foreground_leader < 0;
}

bool may_ask(const struct arguments *arguments)
{
    return !arguments->options[OPTION_YES] && !arguments->options[OPTION_JSON] &&
           isatty(STDIN_FILENO) && isatty(STDOUT_FILENO) && isatty(STDERR_FILENO) && was_typed();
}

bool user_agrees(const char *question)
{
    char line[64], word[sizeof(line)];
    fflush(stdout);
    fprintf(stderr, "%s [y/N] ", question);
    return fgets(line, sizeof(line), stdin) && sscanf(line, "%63s", word) == 1 &&
           (strcasecmp(word, "y") == 0 || strcasecmp(word, "yes") == 0);
}
