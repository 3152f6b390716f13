/* The status in Prometheus's text format. */
#pragma once

#include <jansson.h>
#include <stdio.h>

void metrics_write(FILE *stream, const json_t *status);
