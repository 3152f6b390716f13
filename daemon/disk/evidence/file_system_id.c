/*
 * The f_fsid of statfs() is random or follows the device number on many file systems, and which
 * ones do so depends on the kernel. So the UUID is asked for wherever that needs no privilege.
 */
#include "disk/evidence/file_system_id.h"

#include <endian.h>
#include <linux/btrfs.h>
#include <linux/btrfs_tree.h>
#include <linux/magic.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/vfs.h>
#include <xxhash.h>

#define UUID_BYTES 16
#define ZFS_SUPER_MAGIC 0x2fc12fc1

/* The kernel's installed headers lack these two requests. */
struct ext4_uuid_request {
    uint32_t length, flags;
    uint64_t uuid[2];
};
#define EXT4_GET_UUID _IOR('f', 44, uint32_t[2])

struct xfs_geometry {
    uint64_t sizes[8];
    uint8_t uuid[UUID_BYTES];
    uint32_t tuning[7];
};
#define XFS_GET_GEOMETRY _IOR('X', 100, struct xfs_geometry)

static uint64_t id_from_statfs(const struct statfs *status)
{
    uint32_t halves[2];
    memcpy(halves, &status->f_fsid, sizeof(halves));
    return (uint64_t)halves[1] << 32 | halves[0];
}

/* Kernels before 6.0 lack the request. They fold the UUID into f_fsid in this same way. */
static uint64_t ext4_id(int fd, const struct statfs *status)
{
    struct ext4_uuid_request request = {.length = UUID_BYTES};
    if (ioctl(fd, EXT4_GET_UUID, &request) < 0)
        return id_from_statfs(status);
    return le64toh(request.uuid[0] ^ request.uuid[1]);
}

static uint64_t xfs_id(int fd)
{
    struct xfs_geometry geometry = {0};
    return ioctl(fd, XFS_GET_GEOMETRY, &geometry) < 0 ? 0 : XXH3_64bits(geometry.uuid, UUID_BYTES);
}

/* A snapshot is another subvolume, whose files are alike in every other respect. */
static uint64_t btrfs_id(int fd)
{
    struct btrfs_ioctl_fs_info_args info = {0};
    struct btrfs_ioctl_ino_lookup_args subvolume = {.objectid = BTRFS_FIRST_FREE_OBJECTID};
    if (ioctl(fd, BTRFS_IOC_FS_INFO, &info) < 0 || ioctl(fd, BTRFS_IOC_INO_LOOKUP, &subvolume) < 0)
        return 0;
    return XXH3_64bits_withSeed(info.fsid, UUID_BYTES, subvolume.treeid);
}

uint64_t file_system_id(int fd)
{
    struct statfs status;
    if (fstatfs(fd, &status) < 0)
        return 0;
    switch ((uint32_t)status.f_type) {
    case EXT4_SUPER_MAGIC:
        return ext4_id(fd, &status);
    case XFS_SUPER_MAGIC:
        return xfs_id(fd);
    case BTRFS_SUPER_MAGIC:
        return btrfs_id(fd);
    case ZFS_SUPER_MAGIC:
        return id_from_statfs(&status);
    default:
        return 0;
    }
}
