#include "device/file_rules.h"

#include <fcntl.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "common/memory.h"

#define CIFS_MAGIC 0xff534d42U
#define SMB2_MAGIC 0xfe534d42U
/* A larger block size is only a file system's advice on the size of requests. */
#define FILE_SYSTEM_BLOCK_BYTES_MAX (256 * KIB)
#define FOLIO_PAGES 512U

static uint32_t sysfs_number(dev_t device, const char *folder, const char *name)
{
    char path[96], text[32] = "";
    snprintf(path, sizeof(path), "/sys/dev/block/%u:%u/%s/%s", major(device), minor(device), folder,
             name);
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return 0;
    ssize_t length = read(fd, text, sizeof(text) - 1);
    close(fd);
    return length > 0 ? (uint32_t)strtoul(text, NULL, 10) : 0;
}

/* A partition has the queue of its disk. */
static uint32_t queue_limit(dev_t device, const char *name)
{
    return sysfs_number(device, "queue", name) ?: sysfs_number(device, "../queue", name);
}

static void ask_block_device(int fd, dev_t device, struct file_facts *facts)
{
    int sector_bytes;
    if (ioctl(fd, BLKSSZGET, &sector_bytes) == 0)
        facts->sector_bytes = (uint32_t)sector_bytes;
    facts->discard_bytes = queue_limit(device, "discard_granularity");
    facts->discard_offset = sysfs_number(device, ".", "discard_alignment");
}

static void ask_file_system(int fd, dev_t device, struct file_facts *facts)
{
    struct statfs status;
    facts->sector_bytes = queue_limit(device, "logical_block_size");
    if (fstatfs(fd, &status) < 0)
        return;
    facts->file_system = (uint32_t)status.f_type;
    facts->file_system_block_bytes = (uint32_t)status.f_bsize;
}

struct file_facts file_facts_of(int fd)
{
    struct file_facts facts = {.page_bytes = (uint32_t)memory_page_bytes()};
    struct stat status = {0};
    struct statx direct;
    if (fstat(fd, &status) == 0 && S_ISBLK(status.st_mode))
        ask_block_device(fd, status.st_rdev, &facts);
    else
        ask_file_system(fd, status.st_dev, &facts);
    if (statx(fd, "", AT_EMPTY_PATH, STATX_DIOALIGN, &direct) == 0 &&
        (direct.stx_mask & STATX_DIOALIGN)) {
        facts.direct_offset_bytes = direct.stx_dio_offset_align;
        facts.direct_memory_bytes = direct.stx_dio_mem_align;
        facts.refuses_direct = direct.stx_dio_offset_align == 0;
    }
    return facts;
}

static uint32_t larger(uint32_t one, uint32_t other)
{
    return one > other ? one : other;
}

static uint32_t block_bytes_of(const struct file_facts *facts)
{
    uint32_t bytes = facts->file_system_block_bytes;
    return __builtin_popcount(bytes) == 1 && bytes <= FILE_SYSTEM_BLOCK_BYTES_MAX ? bytes
                                                                                  : PAGE_BYTES;
}

static void set_alignment(struct file_rules *rules, const struct file_facts *facts)
{
    bool is_sector_enough = !facts->file_system && facts->sector_bytes;
    uint32_t guess =
        is_sector_enough ? facts->sector_bytes : larger(facts->sector_bytes, PAGE_BYTES);
    uint32_t unit = facts->direct_offset_bytes ?: guess;
    uint32_t memory = facts->direct_memory_bytes ?: guess;
    if (rules->has_whole_locks) {
        /* The server takes any range. */
        unit = memory = 1;
    } else if (facts->file_system == BTRFS_SUPER_MAGIC) {
        /* It buffers anything less, and does not say so. */
        unit = memory = larger(unit, block_bytes_of(facts));
    } else if (facts->file_system == XFS_SUPER_MAGIC) {
        /* It does the same with part of a block that a reflink shares, which may come any time. */
        unit = larger(unit, block_bytes_of(facts));
    } else if (facts->file_system == ZFS_MAGIC) {
        /* Part of a record goes through ZFS's own cache, which direct IO keeps true. */
        unit = memory = facts->page_bytes;
    }
    rules->unit_bytes = larger(unit, memory);
    rules->memory_bytes = memory;
}

struct file_rules file_rules_for(const struct file_facts *facts)
{
    bool is_smb = facts->file_system == CIFS_MAGIC || facts->file_system == SMB2_MAGIC;
    struct file_rules rules = {.folio_bytes = FOLIO_PAGES * facts->page_bytes,
                               .has_whole_locks = is_smb || facts->file_system == NFS_SUPER_MAGIC,
                               .has_mandatory_locks = is_smb};
    set_alignment(&rules, facts);
    rules.hole_bytes = larger(rules.unit_bytes, block_bytes_of(facts));
    rules.discard_bytes = larger(facts->discard_bytes, rules.unit_bytes);
    rules.discard_offset = facts->discard_offset % rules.discard_bytes;
    return rules;
}
