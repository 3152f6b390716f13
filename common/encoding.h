/* Tells how an editor saved a text from its first bytes. */
#pragma once

#include <string.h>

#include "common/util.h"

struct encoding {
    const char *name; /* for iconv; NULL for UTF-8, or anything else that extends ASCII */
    size_t mark_bytes;
};

static inline struct encoding encoding_of(const char *bytes, size_t length)
{
    if (length >= 3 && memcmp(bytes, "\xef\xbb\xbf", 3) == 0)
        return (struct encoding){NULL, 3};
    if (length >= 2 && memcmp(bytes, "\xff\xfe", 2) == 0)
        return (struct encoding){"UTF-16LE", 2};
    if (length >= 2 && memcmp(bytes, "\xfe\xff", 2) == 0)
        return (struct encoding){"UTF-16BE", 2};
    if (length >= 4 && bytes[0] && !bytes[1] && bytes[2] && !bytes[3])
        return (struct encoding){"UTF-16LE", 0};
    if (length >= 4 && !bytes[0] && bytes[1] && !bytes[2] && bytes[3])
        return (struct encoding){"UTF-16BE", 0};
    return (struct encoding){NULL, 0};
}
