/* Asks the daemon for its status, which is the JSON that every live view is drawn from. */
#pragma once

#include "cli/arguments.h"
#include "common/error.h"
#include "common/json.h"

/* Gives NULL on an error. With a name, the other clients are left out, but not from
 * "health" and "gain". */
json_t *fetch_status(const struct arguments *arguments, const char *name, struct error *error);
/* The same, with each client's curve and history, and the advice on size that follows from all. */
json_t *fetch_status_with_curves(const struct arguments *arguments, const char *name,
                                 struct error *error);

typedef json_t *status_fetcher(const struct arguments *arguments, const char *name,
                               struct error *error);
/* Fetches the status, prints it as text or as JSON, and gives the exit status. */
int show_status(const struct arguments *arguments, status_fetcher *fetch,
                void (*print)(FILE *stream, const json_t *status));

static inline json_t *first_client(const json_t *status)
{
    return json_array_get(json_object_get(status, "clients"), 0);
}
