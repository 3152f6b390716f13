#include "disk/image_format.h"

#include <string.h>

const char *image_format_of(const uint8_t *sector)
{
    static const struct {
        const char *name, *magic;
        size_t offset;
    } formats[] = {{"qcow2", "QFI\xfb", 0},         {"VMDK", "KDMV", 0},
                   {"VHDX", "vhdxfile", 0},         {"VHD", "conectix", 0},
                   {"VDI", "\x7f\x10\xda\xbe", 64}, {"nbdcache", "NBDCACHE", 0}};
    for (size_t i = 0; i < ARRAY_LENGTH(formats); i++)
        if (memcmp(sector + formats[i].offset, formats[i].magic, strlen(formats[i].magic)) == 0)
            return formats[i].name;
    return NULL;
}
