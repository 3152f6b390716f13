#include "cli/question.h"

#include <stdio.h>
#include <stdlib.h>
#include <strings.h>
#include <unistd.h>

#include "common/memory.h"

static bool parent_only_changes_user(void)
{
    char *path = must_format("/proc/%d/comm", getppid()), name[32] = "";
    FILE *file = fopen(path, "re");
    bool is_read = file && fgets(name, sizeof(name), file);
    if (file)
        fclose(file);
    free(path);
    return is_read && (strcmp(name, "sudo\n") == 0 || strcmp(name, "doas\n") == 0);
}

/*
 * A script that was started from a terminal hands that terminal on. But a shell makes a command
 * that was typed the leader of the foreground job, while a script leads the job of its commands.
 */
static bool was_typed(void)
{
    pid_t leader = tcgetpgrp(STDIN_FILENO);
    return leader < 0 || leader == getpid() || (leader == getppid() && parent_only_changes_user());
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
