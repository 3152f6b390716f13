/* How the bytes of a backing file become a disk. It is stated by the user, and never guessed. */
#pragma once

enum disk_format {
    DISK_FORMAT_UNSTATED, /* raw, but a file that looks like another format is refused */
    DISK_FORMAT_RAW,
    DISK_FORMAT_QCOW2,
};

static inline const char *disk_format_name(enum disk_format format)
{
    return format == DISK_FORMAT_QCOW2 ? "qcow2" : "raw";
}
