/* Shared by the replay of a sound log and the salvage of a damaged one. */
#pragma once

#include "store/reader.h"

/* replay_record.c */
/* False if the record is out of range, or contradicts the ones before it. */
bool replay_record(struct store *store, const struct record *record, bool committed);

/* salvage.c */
/* Replays what is safe of the records behind the gap that begins at `position`. */
void salvage_behind(struct reader *reader, uint64_t position, uint64_t committed);
