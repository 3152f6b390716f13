/* The lines of `status` that are no table. `top` shows the summary too. */
#pragma once

#include "view/text.h"

void print_summary(FILE *stream, const json_t *status);
/* Its disk, its URI and its connections. */
void print_client_details(FILE *stream, const json_t *client);
