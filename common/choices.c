#include "common/choices.h"

#include <ctype.h>
#include <errno.h>
#include <stdio.h>
#include <string.h>

#define WORD_MAX 40U

/* Gives the Levenshtein distance, ignoring case. */
static size_t distance(const char *typed, const char *word)
{
    size_t length = strnlen(word, WORD_MAX), row[WORD_MAX + 1];
    for (size_t j = 0; j <= length; j++)
        row[j] = j;
    for (size_t i = 0; typed[i] && i < WORD_MAX; i++) {
        size_t diagonal = row[0]++;
        for (size_t j = 1; j <= length; j++) {
            size_t changed = diagonal + (tolower((unsigned char)typed[i]) != word[j - 1]);
            diagonal = row[j];
            row[j] = min_u64(changed, min_u64(row[j], row[j - 1]) + 1);
        }
    }
    return row[length];
}

static bool has_swapped_letters(const char *typed, const char *word)
{
    while (*typed && *typed == *word)
        typed++, word++;
    return typed[0] && word[0] && typed[0] == word[1] && typed[1] == word[0] &&
           strcmp(typed + 2, word + 2) == 0;
}

/* As "web" is of "web-vda". */
static bool is_first_part(const char *typed, const char *word)
{
    size_t length = strlen(typed);
    return length && strncmp(typed, word, length) == 0 && word[length] == '-';
}

void choices_begin(struct choices *choices, const char *typed)
{
    *choices = (struct choices){.typed = typed, .nearest_distance = strlen(typed) / 4 + 2};
}

void choices_add(struct choices *choices, const char *word)
{
    size_t used = strlen(choices->list);
    size_t apart = has_swapped_letters(choices->typed, word) || is_first_part(choices->typed, word)
                       ? 1
                       : distance(choices->typed, word);
    snprintf(choices->list + used, sizeof(choices->list) - used, "%s%s", used ? ", " : "", word);
    if (apart < choices->nearest_distance && apart < strlen(word) - 1) {
        choices->nearest = word;
        choices->nearest_distance = apart;
    }
}

const char *choices_hint(struct choices *choices)
{
    if (choices->nearest)
        snprintf(choices->hint, sizeof(choices->hint), "did you mean \"%s\"?", choices->nearest);
    else
        snprintf(choices->hint, sizeof(choices->hint), "the choices are %s", choices->list);
    return choices->hint;
}

int choices_refuse_client(const struct choices *choices, struct error *error)
{
    if (choices->nearest)
        return error_set(error, -ENOENT, "there is no client \"%.80s\"; did you mean \"%s\"?",
                         choices->typed, choices->nearest);
    return error_set(error, -ENOENT,
                     "there is no client \"%.80s\"; 'nbdcachectl status' lists the clients",
                     choices->typed);
}
