/* Tells someone who typed a word that is not among the choices what they may have meant. */
#pragma once

#include "common/error.h"

struct choices {
    const char *typed, *nearest;
    size_t nearest_distance;
    char list[512];
    char hint[600];
};

void choices_begin(struct choices *choices, const char *typed);
void choices_add(struct choices *choices, const char *word);
/* "did you mean X?", or else all of them. */
const char *choices_hint(struct choices *choices);
/* Where the choices are the names of the clients. It gives -ENOENT. */
int choices_refuse_client(const struct choices *choices, struct error *error);
