/* Where nbdkit and our plugin for it are. */
#pragma once

#include "common/error.h"

struct programs {
    char *nbdkit, *plugin;
};

/* Free them even after an error. */
int programs_find(struct programs *programs, struct error *error);
void programs_free(struct programs *programs);
