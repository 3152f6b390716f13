/* Prints the figures of simulations as tables for people to read. */
#pragma once

#include <jansson.h>
#include <stdbool.h>

/* The clients of a single run, or else a line for each run. */
void print_runs(const json_t *runs, bool with_waiting);
