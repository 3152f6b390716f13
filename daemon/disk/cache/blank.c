#include "disk/cache/blank.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "common/memory.h"

#define SCAN_BYTES MIB

int scan_for_data(const struct file *file, uint64_t end_bytes)
{
    uint8_t *buffer = must_alloc_pages(SCAN_BYTES);
    int result = 0;
    for (uint64_t at = 0; result == 0 && at < file->size_bytes; at += SCAN_BYTES) {
        if (at >= end_bytes)
            at = max_u64(at, round_down(file->size_bytes - end_bytes, SCAN_BYTES));
        off_t data =
            file->is_block_device ? (off_t)at : lseek(file->buffered, (off_t)at, SEEK_DATA);
        if (data < 0 && errno == ENXIO)
            break;
        at = data > 0 ? round_down((uint64_t)data, PAGE_BYTES) : at;
        result = file_read(file, at, SCAN_BYTES, buffer)
                     ?: buffer[0] != 0 || memcmp(buffer, buffer + 1, SCAN_BYTES - 1) != 0;
    }
    free(buffer);
    return result;
}
