/* Recognises the start of an image that is not a raw disk, so that it is not taken for one. */
#pragma once

#include "common/util.h"

/* The name of the image format that starts with these 512 bytes, or NULL. */
const char *image_format_of(const uint8_t *sector);
