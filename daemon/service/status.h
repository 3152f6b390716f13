/* The daemon's state as JSON, for the `status` call and for the metrics server. */
#pragma once

#include <jansson.h>

#include "common/error.h"

struct service;

json_t *status_of(struct service *service);
/* Opens, moves or closes the HTTP server for metrics, as the config says. */
int status_publish(struct service *service, struct error *error);
