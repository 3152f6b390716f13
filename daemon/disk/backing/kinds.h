/* The kinds of backing. A new one is a file in this folder, and an entry in backing.c's list. */
#pragma once

#include "disk/backing.h"

extern const struct backing_kind backing_nbd, backing_raw;
