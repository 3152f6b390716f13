/* The tables of cache devices and of clients, which `status` and `top` both show. */
#pragma once

#include "view/text.h"

void print_device_table(FILE *stream, const json_t *status);

/* The width of the clients' first column. Longer names are shortened in the middle. */
int name_columns(const json_t *status);
void print_table_head(FILE *stream, int columns);
/* Hits and latency are those since `before`, which may be NULL. */
void print_table_row(FILE *stream, int columns, const json_t *client, const json_t *before);
/* How far a counter has gone. `before` may be NULL, or of an earlier daemon. */
uint64_t count_since(const json_t *client, const json_t *before, const char *key);
