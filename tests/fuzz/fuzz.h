#pragma once

#include "common/log.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);
