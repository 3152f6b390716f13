/*
 * A hot set is JSON: {"hotset": 1, "client", "size_bytes", "ranges": [[OFFSET, LENGTH], ...]}, with
 * the hottest ranges first. It holds no data.
 */
#pragma once

#include "cli/arguments.h"
#include "common/error.h"

#define HOTSET_VERSION 1

int hotset_export(const struct arguments *arguments, struct error *error);
int hotset_warm(const struct arguments *arguments, struct error *error);
