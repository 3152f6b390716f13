/*
 * Rebuilds the clients and their maps from the journal's records, at a start.
 *
 * 1. A committed record is believed. An uncommitted one counts only if its data has its checksum.
 * 2. A dirty block that cannot be read is kept as lost, so that the disk's older data stays hidden.
 * 3. No slot is free until the last record is read, because a later record may name it.
 * 4. A mirrored block needs only one of its two slots. repair.h mends the other.
 */
#pragma once

#include "engine/core/cache.h"

/* False if the record contradicts the ones before it. */
bool recover_record(struct engine *engine, const struct record *record, bool committed);
/* After the last record. */
void recover_finish(struct engine *engine);
