/*
 * A conversation as JSON, so that another process, perhaps of a later release, can go on with it.
 * A request that has not reached the engine is saved as the bytes that brought it, and a reply as
 * the bytes that are still to be sent. So the description says little about this code's insides.
 */
#pragma once

#include <jansson.h>

#include "common/error.h"
#include "frontend/direct/state.h"

/* No request may be in flight. The conversation is left as it is. */
json_t *saved_describe(const struct conversation *conversation);
/* Fills a new conversation, all but `disk.client`. Destroy it if this fails. */
int saved_restore(struct conversation *conversation, const json_t *description,
                  struct error *error);
