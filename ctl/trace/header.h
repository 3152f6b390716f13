/* What a trace's header says: which column holds what, and in which unit. */
#pragma once

#include "trace/formats.h"

/* False unless the line names an offset and a size. */
bool header_read(const char *line, struct header *header);
/* The header puts nothing in another column than the format does. */
bool header_fits(const struct header *header, const struct trace_format *format);
/* In nanoseconds, or 0 if the word is no unit of time. */
uint64_t time_unit_called(const char *word);
