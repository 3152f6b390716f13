#include "device/transfer_group.h"

#include <stdlib.h>

#include "common/memory.h"

/* Two groups of a deep queue overlap better than one: the guest answers while the device works. */
#define GROUP_TRANSFERS 16U
#define JOINED_BYTES_MAX (32 * KIB)

struct transfer_group {
    struct uring_request request;
    void (*ended)(struct io *io, bool is_whole);
    unsigned count;
    uint32_t bytes;
    struct io *ios[GROUP_TRANSFERS];
    struct iovec parts[GROUP_TRANSFERS];
};

static void group_done(struct uring_request *request, int result)
{
    struct transfer_group *group = CONTAINER_OF(request, struct transfer_group, request);
    for (unsigned i = 0; i < group->count; i++)
        group->ended(group->ios[i], result == (int)group->bytes);
    free(group);
}

static void add_to_group(struct transfer_group *group, struct io *io)
{
    group->ios[group->count] = io;
    group->parts[group->count++] = (struct iovec){io->data, io->length};
    group->bytes += io->length;
}

static bool is_small(const struct io *io)
{
    return io->progress == 0 && io->length <= JOINED_BYTES_MAX;
}

bool transfer_join(struct transfer_joiner *joiner, struct io *io)
{
    if (!joiner->sqe || joiner->submissions != joiner->real->submissions || !is_small(io) ||
        (io->flags & IO_APART) || io->type != joiner->last->type ||
        io->offset != joiner->last->offset + joiner->last->length)
        return false;
    if (!joiner->group) {
        joiner->group = must_calloc(1, sizeof(*joiner->group));
        joiner->group->request.done = group_done;
        joiner->group->ended = joiner->ended;
        add_to_group(joiner->group, joiner->last);
    }
    struct transfer_group *group = joiner->group;
    add_to_group(group, io);
    io_uring_prep_rw(io->type == IO_READ ? IORING_OP_READV : IORING_OP_WRITEV, joiner->sqe,
                     joiner->sqe->fd, group->parts, group->count, group->ios[0]->offset);
    io_uring_sqe_set_data(joiner->sqe, &group->request);
    joiner->last = io;
    if (group->count == GROUP_TRANSFERS)
        joiner->sqe = NULL;
    return true;
}

void transfer_offer(struct transfer_joiner *joiner, struct io *io, struct io_uring_sqe *sqe)
{
    joiner->sqe = is_small(io) ? sqe : NULL;
    joiner->submissions = joiner->real->submissions;
    joiner->last = io;
    joiner->group = NULL;
}
