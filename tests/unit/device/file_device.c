/* A real file as a device, held to alignments that this machine's disks may not have. */
#include "device/file_device.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/magic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "common/memory.h"
#include "device/change_order.h"
#include "disk/locks.h"
#include "unit.h"

#define FILE_BYTES (256 * KIB)
#define DEPTH 12U
#define ROUNDS 40
#define CIFS 0xff534d42U
#define SMB2 0xfe534d42U

struct trial {
    struct real_loop real;
    struct device *device;
    unsigned short random[3];
    unsigned in_flight;
    uint8_t model[2 * FILE_BYTES];
    bool is_undefined[2 * FILE_BYTES];
};

static uint32_t below(struct trial *trial, uint64_t limit)
{
    return (uint32_t)((uint64_t)nrand48(trial->random) % limit);
}

static void open_device(struct trial *trial, uint32_t unit, uint64_t size_bytes)
{
    char path[] = "file-device-XXXXXX";
    struct file file;
    struct error error;
    int fd = mkstemp(path);
    assert_int_equal(ftruncate(fd, (off_t)size_bytes) | close(fd), 0);
    assert_int_equal(file_open(&file, path, 0, &error) | unlink(path), 0);
    /* A unit below the real one cannot be forced. */
    struct file_facts facts = file_facts_of(file.buffered);
    facts.direct_offset_bytes = (uint32_t)max_u64(unit, file.rules.unit_bytes);
    facts.direct_memory_bytes = (uint32_t)max_u64(unit, file.rules.memory_bytes);
    file.rules = file_rules_for(&facts);
    trial->device = file_device_new(&trial->real, &file, "the file");
}

static void note_done(struct io *io)
{
    ((struct trial *)io->owner)->in_flight--;
}

static void change_model(struct trial *trial, const struct io *io)
{
    memset(trial->is_undefined + io->offset, io->type == IO_TRIM, io->length);
    memset(trial->model + io->offset, 0, io->length);
    if (io->type == IO_WRITE)
        for (uint32_t i = 0; i < io->length; i++)
            trial->model[io->offset + i] = ((uint8_t *)io->data)[i] = (uint8_t)below(trial, 256);
}

static struct io random_io(struct trial *trial, uint64_t from, uint8_t *buffer)
{
    static const enum io_type types[] = {IO_WRITE, IO_WRITE, IO_WRITE, IO_READ, IO_ZERO, IO_TRIM};
    static const uint32_t grains[] = {1, 512, 4096};
    uint32_t grain = grains[below(trial, ARRAY_LENGTH(grains))];
    uint64_t size = trial->device->size_bytes;
    uint64_t offset = min_u64(from + round_down(below(trial, 4 * KIB), grain), size - 1);
    uint64_t length = round_up(1 + below(trial, below(trial, 6) ? 8 * KIB : 140 * KIB), grain);
    return (struct io){.type = types[below(trial, ARRAY_LENGTH(types))],
                       .flags = below(trial, 2) ? IO_NO_HOLE : 0,
                       .offset = offset,
                       .length = (uint32_t)min_u64(length, size - offset),
                       .data = buffer + (below(trial, 2) ? 0 : below(trial, 64)),
                       .done = note_done,
                       .owner = trial};
}

static void check_read(const struct trial *trial, const struct io *io)
{
    const uint8_t *data = io->data;
    for (uint32_t i = 0; i < io->length; i++)
        if (data[i] != trial->model[io->offset + i] && !trial->is_undefined[io->offset + i])
            fail_msg("byte %u is wrong", (unsigned)(io->offset + i));
}

/* Requests lie side by side, as closely as the contract allows, and all run at once. */
static void play_round(struct trial *trial, uint8_t *buffers)
{
    struct io ios[DEPTH];
    unsigned count = 0;
    uint64_t size = trial->device->size_bytes, at = round_down(below(trial, size), 4 * KIB);
    for (; count < DEPTH && at < size; count++) {
        struct io *io = &ios[count];
        *io = random_io(trial, at, buffers + count * FILE_BYTES);
        at = round_up(io->offset + io->length, 4 * KIB);
        if (io_changes_data(io))
            change_model(trial, io);
    }
    trial->in_flight = count;
    for (unsigned i = 0; i < count; i++)
        device_submit(trial->device, &ios[i]);
    while (trial->in_flight)
        trial->real.loop.turn(&trial->real.loop);
    for (unsigned i = 0; i < count; i++)
        assert_true(ios[i].result == 0 || (ios[i].type == IO_TRIM && ios[i].result == -ENOTSUP));
    for (unsigned i = 0; i < count; i++)
        if (ios[i].type == IO_READ)
            check_read(trial, &ios[i]);
}

static unsigned cached_pages(const struct file *file)
{
    unsigned char residence[FILE_BYTES / PAGE_BYTES] = {0};
    unsigned count = 0;
    void *map = mmap(NULL, FILE_BYTES, PROT_READ, MAP_SHARED, file->buffered, 0);
    assert_int_equal(mincore(map, FILE_BYTES, residence) | munmap(map, FILE_BYTES), 0);
    for (size_t i = 0; i < sizeof(residence); i++)
        count += residence[i] & 1;
    return count;
}

static void check_file(struct trial *trial, uint8_t *buffer)
{
    const struct file *file = file_of_device(trial->device);
    struct stat status;
    struct io whole = {.length = sizeof(trial->model) - 1, .data = buffer};
    assert_int_equal(file_read(file, 0, whole.length, buffer) | fstat(file->buffered, &status), 0);
    check_read(trial, &whole);
    assert_int_equal(status.st_size, trial->device->size_bytes);
    /* Other file systems may keep pages of their own accord. */
    uint32_t kind = file_facts_of(file->buffered).file_system;
    if (file->direct >= 0 && (kind == EXT4_SUPER_MAGIC || kind == XFS_SUPER_MAGIC) &&
        status.st_size == FILE_BYTES)
        assert_int_equal(cached_pages(file), 0);
}

/* The buffers run backwards, so that only a request with a part for each can be right. */
static void transfer_pages(struct trial *trial, enum io_type type, uint64_t first, uint8_t *buffers)
{
    struct io ios[DEPTH];
    trial->in_flight = DEPTH;
    for (size_t i = 0; i < DEPTH; i++) {
        ios[i] = (struct io){.type = type,
                             .offset = (first + i) * PAGE_BYTES,
                             .length = PAGE_BYTES,
                             .data = buffers + (DEPTH - i) * PAGE_BYTES,
                             .done = note_done,
                             .owner = trial};
        memset(ios[i].data, 0xff, PAGE_BYTES);
        if (type == IO_WRITE)
            change_model(trial, &ios[i]);
        device_submit(trial->device, &ios[i]);
    }
    if (trial->real.has_uring && file_of_device(trial->device)->direct >= 0)
        assert_int_equal(trial->real.in_flight, 1);
    while (trial->in_flight)
        trial->real.loop.turn(&trial->real.loop);
    for (size_t i = 0; i < DEPTH; i++) {
        assert_int_equal(ios[i].result, 0);
        check_read(trial, &ios[i]);
    }
}

TEST(neighbours_share_a_request_and_are_tried_alone_if_it_falls_short)
{
    uint8_t *buffers = must_alloc_pages(2 * FILE_BYTES);
    struct trial *trial = must_calloc(1, sizeof(*trial));
    uint64_t pages = FILE_BYTES / PAGE_BYTES;
    real_loop_init(&trial->real, true);
    open_device(trial, PAGE_BYTES, FILE_BYTES);
    transfer_pages(trial, IO_WRITE, pages - DEPTH, buffers);
    transfer_pages(trial, IO_READ, pages - DEPTH - 1, buffers);
    transfer_pages(trial, IO_READ, pages - DEPTH / 2, buffers);
    check_file(trial, buffers);
    trial->device->close(trial->device);
    real_loop_destroy(&trial->real);
    free(trial);
    free(buffers);
}

TEST(a_burst_of_transfers_waits_in_the_device_and_all_of_it_is_done)
{
    static struct io ios[300];
    uint8_t *buffers = must_alloc_pages(ARRAY_LENGTH(ios) * PAGE_BYTES);
    struct trial *trial = must_calloc(1, sizeof(*trial));
    real_loop_init(&trial->real, true);
    open_device(trial, PAGE_BYTES, FILE_BYTES);
    transfer_pages(trial, IO_WRITE, 0, buffers);
    for (size_t i = 0; i < ARRAY_LENGTH(ios); i++, trial->in_flight++) {
        ios[i] = (struct io){.offset = i * 5 % DEPTH * PAGE_BYTES,
                             .length = PAGE_BYTES,
                             .data = buffers + i * PAGE_BYTES,
                             .done = note_done,
                             .owner = trial};
        device_submit(trial->device, &ios[i]);
    }
    if (file_of_device(trial->device)->direct >= 0)
        assert_in_range(trial->real.in_flight, 0, 128);
    while (trial->in_flight)
        trial->real.loop.turn(&trial->real.loop);
    for (size_t i = 0; i < ARRAY_LENGTH(ios); i++)
        check_read(trial, &ios[i]);
    trial->device->close(trial->device);
    real_loop_destroy(&trial->real);
    free(trial);
    free(buffers);
}

TEST(any_alignment_gives_the_bytes_of_the_model_and_caches_no_page)
{
    static const uint32_t units[] = {512, 4096, 16384, 65536}, tails[] = {0, 700, 4096 + 512};
    uint8_t *buffers = must_alloc_aligned(64 * KIB, DEPTH * FILE_BYTES);
    for (unsigned short seed = 0; seed < 24; seed++) {
        struct trial *trial = must_calloc(1, sizeof(*trial));
        trial->random[1] = seed;
        real_loop_init(&trial->real, seed < 12);
        open_device(trial, units[seed % 4], FILE_BYTES + tails[seed % 3]);
        for (int round = 0; round < ROUNDS; round++) {
            play_round(trial, buffers);
            check_file(trial, buffers);
        }
        trial->device->close(trial->device);
        real_loop_destroy(&trial->real);
        free(trial);
    }
    free(buffers);
}

static void note_start(struct io *io)
{
    io->progress = 1;
}

TEST(a_buffered_write_waits_for_direct_ones_that_may_share_its_pages)
{
    struct file file = {.size_bytes = 64 * MIB,
                        .rules = file_rules_for(&(struct file_facts){.page_bytes = 4096})};
    struct io slot = {.type = IO_WRITE, .offset = MIB, .length = 4096};
    struct io journal = {.type = IO_WRITE, .flags = IO_BUFFERED, .offset = 8192, .length = 4096};
    struct io later = {.type = IO_WRITE, .offset = MIB + 4096, .length = 4096};
    struct io distant = {.type = IO_WRITE, .offset = 2 * MIB, .length = 4096};
    struct change_order order;
    change_order_init(&order, &file, note_start);
    change_order_enter(&order, &slot);
    change_order_enter(&order, &journal);
    change_order_enter(&order, &later);
    change_order_enter(&order, &distant);
    assert_true(slot.progress && !journal.progress && !later.progress && distant.progress);
    change_order_leave(&order, &slot);
    assert_true(journal.progress && !later.progress);
    change_order_leave(&order, &journal);
    assert_true(later.progress);
}

static struct file_rules rules_on(uint32_t kind, uint32_t block_bytes, uint32_t direct_bytes)
{
    return file_rules_for(&(struct file_facts){.file_system = kind,
                                               .page_bytes = 16384,
                                               .sector_bytes = kind ? 512 : block_bytes,
                                               .file_system_block_bytes = kind ? block_bytes : 0,
                                               .direct_offset_bytes = direct_bytes,
                                               .direct_memory_bytes = direct_bytes});
}

TEST(the_unit_is_right_where_the_kernel_says_nothing_or_too_little)
{
    assert_int_equal(rules_on(0, 512, 0).unit_bytes, 512);
    assert_int_equal(rules_on(0, 65536, 0).unit_bytes, 65536);
    assert_int_equal(rules_on(EXT4_SUPER_MAGIC, 4096, 0).unit_bytes, 4096);
    assert_int_equal(rules_on(EXT4_SUPER_MAGIC, 16384, 512).unit_bytes, 512);
    assert_int_equal(rules_on(EXT4_SUPER_MAGIC, 16384, 512).hole_bytes, 16384);
    assert_int_equal(rules_on(XFS_SUPER_MAGIC, 16384, 512).unit_bytes, 16384);
    assert_int_equal(rules_on(BTRFS_SUPER_MAGIC, 65536, 0).memory_bytes, 65536);
    assert_int_equal(rules_on(ZFS_MAGIC, 131072, 131072).unit_bytes, 16384);
}

TEST(on_smb_one_descriptor_takes_one_lock_and_any_range)
{
    static const uint32_t kinds[] = {CIFS, SMB2, NFS_SUPER_MAGIC, EXT4_SUPER_MAGIC};
    for (size_t i = 0; i < ARRAY_LENGTH(kinds); i++) {
        struct file_rules rules = rules_on(kinds[i], MIB, 0);
        assert_int_equal(rules.has_mandatory_locks, kinds[i] == CIFS || kinds[i] == SMB2);
        assert_int_equal(rules.has_whole_locks, kinds[i] != EXT4_SUPER_MAGIC);
        assert_int_equal(rules.unit_bytes, rules.has_whole_locks ? 1 : 4096);
    }
}

static uint32_t pretended_kind;

/* The linker sends every fstatfs() here. */
/* NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp) */
int __real_fstatfs64(int fd, struct statfs *status);
int __wrap_fstatfs64(int fd, struct statfs *status);

int __wrap_fstatfs64(int fd, struct statfs *status)
{
    int result = __real_fstatfs64(fd, status);
    status->f_type = pretended_kind ?: status->f_type;
    return result;
}
/* NOLINTEND(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp) */

TEST(on_smb_both_descriptors_hold_the_one_lock)
{
    char path[] = "file-device-XXXXXX";
    struct file file, other;
    struct error error;
    struct flock any_byte = {.l_type = F_WRLCK};
    close(mkstemp(path));
    pretended_kind = SMB2;
    assert_int_equal(file_open(&file, path, 0, &error) | file_open(&other, path, 0, &error), 0);
    pretended_kind = 0;
    unlink(path);
    assert_int_equal(lock_file(&file, false, 0), 0);
    assert_int_equal(lock_descriptor(file.buffered, false, 0), 0);
    assert_int_equal(lock_file(&other, false, 0), -EBUSY);
    lock_admit_readers(&file, false);
    assert_int_equal(fcntl(other.buffered, F_OFD_GETLK, &any_byte), 0);
    assert_int_equal(any_byte.l_type, F_UNLCK);
    file_close(&file);
    file_close(&other);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(any_alignment_gives_the_bytes_of_the_model_and_caches_no_page),
        cmocka_unit_test(neighbours_share_a_request_and_are_tried_alone_if_it_falls_short),
        cmocka_unit_test(a_burst_of_transfers_waits_in_the_device_and_all_of_it_is_done),
        cmocka_unit_test(a_buffered_write_waits_for_direct_ones_that_may_share_its_pages),
        cmocka_unit_test(the_unit_is_right_where_the_kernel_says_nothing_or_too_little),
        cmocka_unit_test(on_smb_one_descriptor_takes_one_lock_and_any_range),
        cmocka_unit_test(on_smb_both_descriptors_hold_the_one_lock),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
