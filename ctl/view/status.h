/* The daemon's status, and the parts of its text that several verbs show. */
#pragma once

#include "ctl.h"
#include "view/text.h"

/* fetch.c. These give NULL on an error. With a name, the other clients are left out. */
json_t *fetch_status(const struct arguments *arguments, const char *name, struct error *error);
/* The same, with each client's curve and history, and the advice on size that follows from all. */
json_t *fetch_status_with_curves(const struct arguments *arguments, const char *name,
                                 struct error *error);

typedef json_t *status_fetcher(const struct arguments *arguments, const char *name,
                               struct error *error);
/* A whole verb, for the client that was named if any. */
int show_status(const struct arguments *arguments, status_fetcher *fetch,
                void (*print)(FILE *stream, const json_t *status));

static inline json_t *first_client(const json_t *status)
{
    return json_array_get(json_object_get(status, "clients"), 0);
}

/* problems.c: a paragraph for each; none if all is well. */
void print_problems(FILE *stream, const json_t *status);
void print_ranges(FILE *stream, const char *label, const json_t *ranges);

/* status.c */
void print_summary(FILE *stream, const json_t *status);
void print_table_head(FILE *stream);
/* How far a counter has gone. `before` may be NULL, or of an earlier daemon. */
uint64_t count_since(const json_t *client, const json_t *before, const char *key);
/* Hits and latency are those since `before`, which may be NULL. */
void print_table_row(FILE *stream, const json_t *status, const json_t *client,
                     const json_t *before);
