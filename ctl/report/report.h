/*
 * The report is drawn from one JSON object, whether the figures are live or simulated: "source",
 * "host", "date", "partitioner", "cache_bytes", "seconds", "gain", "sizing" and "clients". A daemon
 * adds "health" and "cache", and a comparison "runs".
 */
#pragma once

#include "common/json.h"

/* From what `simulate --json` prints. NULL if it is not that. */
json_t *report_of_simulation(json_t *simulation);
json_t *report_of_daemon(json_t *status);
/* One page that needs no other file, and has no script. */
void report_write_page(FILE *stream, const void *report);
/* Says that the file holds something else, which a report should not replace. */
bool holds_other_than_a_page(const char *path);
