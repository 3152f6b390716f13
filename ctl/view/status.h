/* The summary and the table of clients, which `status` and `top` both show. */
#pragma once

#include "common/json.h"
#include "view/text.h"

void print_summary(FILE *stream, const json_t *status);
void print_table_head(FILE *stream);
/* How far a counter has gone. `before` may be NULL, or of an earlier daemon. */
uint64_t count_since(const json_t *client, const json_t *before, const char *key);
/* Hits and latency are those since `before`, which may be NULL. */
void print_table_row(FILE *stream, const json_t *status, const json_t *client,
                     const json_t *before);
