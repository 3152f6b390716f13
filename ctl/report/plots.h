/* Draws the report's three kinds of chart: a curve, a history of quotas, and costs. */
#pragma once

#include "common/json.h"
#include "report/chart.h"

void plot_curve(FILE *stream, const json_t *client, double cache_bytes);
void plot_history(FILE *stream, const json_t *client, double seconds);
/* A dot for each client or run, with its number in the list. */
void plot_costs(FILE *stream, const json_t *items);
