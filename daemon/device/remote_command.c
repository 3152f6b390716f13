/* Turns a request into the NBD commands that this server accepts. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "device/remote_private.h"

#define ZEROES_BYTES (256 * KIB)

static int64_t answer_now(struct command *command, int error)
{
    command->error = error;
    list_remove(&command->link);
    list_append(&command->remote->answered, &command->link);
    return 1;
}

/*
 * An answer is progress for the request itself and for those queued behind it. It is none for an
 * older one, so a command that hangs is found even while others are served.
 */
static void renew_deadlines(struct command *command)
{
    struct remote *remote = command->remote;
    uint64_t deadline_ns = monotonic_ns() + remote->address.timeout_ns;
    for (struct list *node = &command->link; node != &remote->issued; node = node->next)
        command_of(node)->deadline_ns = deadline_ns;
    if (!command->owns_unit)
        return;
    LIST_FOR_EACH (node, &remote->waiting)
        if (command_of(node)->awaits_unit)
            command_of(node)->deadline_ns = deadline_ns;
}

/* libnbd holds its lock here, so the pump does the rest. */
static int on_answer(void *data, int *error) /* NOLINT(readability-non-const-parameter) */
{
    struct command *command = data;
    if (!command->remote->handle)
        return 1;
    if (*error == 0)
        renew_deadlines(command);
    return (int)answer_now(command, *error);
}

static int on_extents(void *data, const char *context, uint64_t offset, uint32_t *entries,
                      size_t count, int *error) /* NOLINT(readability-non-const-parameter) */
{
    const struct io *io = ((struct command *)data)->io;
    struct extent_list *list = io->data;
    uint32_t left = io->length;
    (void)error;
    if (strcmp(context, LIBNBD_CONTEXT_BASE_ALLOCATION) != 0 || offset != io->offset)
        return 0;
    list->count = 0;
    for (size_t i = 0; i + 1 < count && entries[i] && left && list->count < EXTENTS_MAX; i += 2) {
        uint32_t length = (uint32_t)min_u64(entries[i], left);
        list->extents[list->count++] =
            (struct extent){length, entries[i + 1] & (EXTENT_HOLE | EXTENT_ZERO)};
        left -= length;
    }
    return 0;
}

static nbd_completion_callback completion(struct command *command)
{
    return (nbd_completion_callback){.callback = on_answer, .user_data = command};
}

static int64_t issue_extents(struct command *command)
{
    const struct remote *remote = command->remote;
    const struct io *io = command->io;
    uint64_t length =
        round_down(min_u64(io->length, remote->limits.range_bytes), remote->limits.unit_bytes);
    ((struct extent_list *)io->data)->count = 0;
    if (io->offset % remote->limits.unit_bytes || length == 0 ||
        nbd_can_meta_context(remote->handle, LIBNBD_CONTEXT_BASE_ALLOCATION) != 1)
        return answer_now(command, 0);
    return nbd_aio_block_status(remote->handle, length, io->offset,
                                (nbd_extent_callback){.callback = on_extents, .user_data = command},
                                completion(command), 0);
}

static bool is_at_ragged_end(const struct command *command)
{
    const struct io *io = command->io;
    uint32_t unit_bytes = command->remote->limits.unit_bytes;
    return (io->offset + io->progress) % unit_bytes || io->length - io->progress < unit_bytes;
}

static uint64_t unit_start(const struct command *command)
{
    const struct io *io = command->io;
    return round_down(io->offset + io->progress, command->remote->limits.unit_bytes);
}

static bool has_owner(const struct list *commands, uint64_t start)
{
    LIST_FOR_EACH (node, commands)
        if (command_of(node)->owns_unit && unit_start(command_of(node)) == start)
            return true;
    return false;
}

bool command_take_unit(struct command *command)
{
    const struct remote *remote = command->remote;
    enum io_type type = command->io->type;
    if (command->owns_unit || (type != IO_WRITE && type != IO_ZERO) || !is_at_ragged_end(command))
        return true;
    uint64_t start = unit_start(command);
    command->awaits_unit = has_owner(&remote->waiting, start) ||
                           has_owner(&remote->issued, start) || has_owner(&remote->answered, start);
    command->owns_unit = !command->awaits_unit;
    return command->owns_unit;
}

void command_drop_unit(struct command *command)
{
    free(command->unit);
    command->unit = NULL;
    command->awaits_unit = command->owns_unit = command->has_unit = false;
}

static int64_t issue_write(struct command *command, const void *data, uint64_t length, uint64_t at)
{
    const struct remote *remote = command->remote;
    return nbd_aio_pwrite(remote->handle, data, length, at, completion(command),
                          remote->change_flags);
}

static int64_t issue_unit(struct command *command)
{
    const struct remote *remote = command->remote;
    const struct io *io = command->io;
    uint64_t at = io->offset + io->progress, start = unit_start(command);
    uint64_t length =
        min_u64(remote->limits.unit_bytes, (uint64_t)nbd_get_size(remote->handle) - start);
    if (at >= (uint64_t)nbd_get_size(remote->handle))
        return answer_now(command, EINVAL);
    command->step_bytes = (uint32_t)min_u64(io->length - io->progress, start + length - at);
    if (io->type == IO_TRIM)
        return answer_now(command, 0);
    if (!command->unit)
        command->unit = must_calloc(1, remote->limits.unit_bytes);
    if (!command->has_unit)
        return nbd_aio_pread(remote->handle, command->unit, length, start, completion(command), 0);
    if (io->type == IO_WRITE)
        memcpy(command->unit + (at - start), (uint8_t *)io->data + io->progress,
               command->step_bytes);
    else
        memset(command->unit + (at - start), 0, command->step_bytes);
    return issue_write(command, command->unit, length, start);
}

static int64_t issue_units(struct command *command)
{
    static const uint8_t zeroes[ZEROES_BYTES];
    struct nbd_handle *handle = command->remote->handle;
    const struct io *io = command->io;
    uint64_t at = io->offset + io->progress;
    uint64_t length = round_down(io->length - io->progress, command->remote->limits.unit_bytes);
    if (io->type == IO_TRIM || (io->type == IO_ZERO && nbd_can_zero(handle) == 1)) {
        /* Once a part is zeroed, it is too late to refuse with the data untouched. */
        bool is_fast = (io->flags & IO_FAST) && io->progress == 0;
        uint32_t fua = command->remote->change_flags;
        uint32_t flags = fua | (io->flags & IO_NO_HOLE ? LIBNBD_CMD_FLAG_NO_HOLE : 0) |
                         (is_fast ? LIBNBD_CMD_FLAG_FAST_ZERO : 0);
        command->step_bytes = (uint32_t)min_u64(length, command->remote->limits.range_bytes);
        if (io->type == IO_TRIM)
            return nbd_aio_trim(handle, command->step_bytes, at, completion(command), fua);
        return nbd_aio_zero(handle, command->step_bytes, at, completion(command), flags);
    }
    command->step_bytes = (uint32_t)min_u64(length, command->remote->limits.payload_bytes);
    if (io->type == IO_ZERO) {
        command->step_bytes = (uint32_t)min_u64(command->step_bytes, ZEROES_BYTES);
        return issue_write(command, zeroes, command->step_bytes, at);
    }
    uint8_t *data = (uint8_t *)io->data + io->progress;
    if (io->type == IO_READ)
        return nbd_aio_pread(handle, data, command->step_bytes, at, completion(command), 0);
    return issue_write(command, data, command->step_bytes, at);
}

static bool is_unsupported(const struct remote *remote, const struct io *io)
{
    if (io->type == IO_TRIM)
        return nbd_can_trim(remote->handle) != 1;
    return (io->flags & IO_FAST) && io->progress == 0 &&
           (nbd_can_fast_zero(remote->handle) != 1 ||
            (io->offset | io->length) % remote->limits.unit_bytes);
}

static int64_t issue_flush(struct command *command)
{
    struct remote *remote = command->remote;
    command->covers = remote->changes;
    if (nbd_can_flush(remote->handle) != 1 || (remote->address.server && !command->failure))
        return answer_now(command, 0);
    return nbd_aio_flush(remote->handle, completion(command), 0);
}

bool command_issue(struct command *command)
{
    const struct io *io = command->io;
    if (io->type == IO_FLUSH || command->failure)
        return issue_flush(command) >= 0;
    if (io->type == IO_EXTENTS)
        return issue_extents(command) >= 0;
    if (is_unsupported(command->remote, io))
        return answer_now(command, ENOTSUP) >= 0;
    return (is_at_ragged_end(command) ? issue_unit(command) : issue_units(command)) >= 0;
}

static int flush_result(const struct command *command)
{
    struct remote *remote = command->remote;
    if (command->error == 0)
        remote->flushed_changes = max_u64(remote->flushed_changes, command->covers);
    return -command->error;
}

/*
 * FUA does not cover a change that fails. A server of our own would keep metadata from it, and
 * write that at a time when it passes for another program's write.
 */
static bool needs_flush_to_fail(const struct command *command)
{
    return command->remote->address.server && io_changes_data(command->io) && command->error &&
           command->error != ENOTSUP;
}

bool command_note_answer(struct command *command)
{
    struct io *io = command->io;
    if (command->failure) {
        io->result = -command->failure;
        return true;
    }
    if (needs_flush_to_fail(command)) {
        command->failure = command->error;
        return false;
    }
    io->result = io->type == IO_FLUSH ? flush_result(command) : -command->error;
    if (io->result < 0 || io->type == IO_FLUSH)
        return true;
    if (io->type == IO_EXTENTS) {
        struct extent_list *list = io->data;
        if (list->count == 0)
            list->extents[list->count++] = (struct extent){.length = io->length};
        return true;
    }
    if (is_at_ragged_end(command) && !command->has_unit && io->type != IO_TRIM) {
        command->has_unit = io->type != IO_READ;
        if (command->has_unit)
            return false;
        memcpy((uint8_t *)io->data + io->progress,
               command->unit + (io->offset + io->progress) % command->remote->limits.unit_bytes,
               command->step_bytes);
    }
    command->owns_unit = command->has_unit = false;
    command->remote->changes += io_changes_data(io) && !command->remote->address.server;
    io->progress += command->step_bytes;
    return io->progress == io->length;
}
