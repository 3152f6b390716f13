#include "frontend/direct/replies.h"

#include <errno.h>

#include "frontend/direct/wire.h"

static uint32_t wire_error_of(const struct command *command, int error)
{
    switch (error) {
    case 0:
        return 0;
    case EPERM:
    case EROFS:
        return WIRE_EPERM;
    case ENOMEM:
        return WIRE_ENOMEM;
    case EINVAL:
        return WIRE_EINVAL;
    case ENOSPC:
    case EDQUOT:
    case EFBIG:
        return WIRE_ENOSPC;
    case ENOTSUP:
        return command->flags & WIRE_FAST_ZERO ? WIRE_ENOTSUP : WIRE_EINVAL;
    default:
        return WIRE_EIO;
    }
}

/* Rewrites the engine's list in place. Each extent moves down, over what has been read already. */
static uint32_t encode_extents(const struct command *command)
{
    _Static_assert(EXTENT_HOLE == 1 && EXTENT_ZERO == 2, "extent flags pass unchanged");
    const struct extent_list *list = command->request.data;
    uint32_t count = list->count, encoded = 0;
    uint8_t *out = command->request.data;
    for (uint32_t i = 0; i < count && !(encoded && command->flags & WIRE_ONE_EXTENT); encoded++) {
        struct extent extent = list->extents[i++];
        while (i < count && list->extents[i].flags == extent.flags)
            extent.length += list->extents[i++].length;
        out = wire_put(wire_put(out, 4, extent.length), 4, extent.flags);
    }
    return encoded * 8;
}

static uint8_t *begin_chunk(struct command *command, enum wire_chunk type, uint32_t length)
{
    uint8_t *at = wire_put(command->header, 4, WIRE_CHUNK_MAGIC);
    at = wire_put(at, 2, WIRE_CHUNK_IS_LAST);
    at = wire_put(at, 2, type);
    at = wire_put(at, 8, command->cookie);
    return wire_put(at, 4, length);
}

/* Gives the end of the header. */
static uint8_t *encode(struct command *command, uint32_t error)
{
    bool is_read = command->type == WIRE_CMD_READ;
    command->data_bytes = is_read && !error ? command->request.length : 0;
    if (!command->conversation->is_structured ||
        (!is_read && command->type != WIRE_CMD_BLOCK_STATUS)) {
        uint8_t *at = wire_put(command->header, 4, WIRE_SIMPLE_REPLY_MAGIC);
        return wire_put(wire_put(at, 4, error), 8, command->cookie);
    }
    if (error)
        return wire_put(wire_put(begin_chunk(command, WIRE_CHUNK_ERROR, 6), 4, error), 2, 0);
    if (is_read)
        return wire_put(begin_chunk(command, WIRE_CHUNK_DATA, 8 + command->data_bytes), 8,
                        command->request.offset);
    command->data_bytes = encode_extents(command);
    return wire_put(begin_chunk(command, WIRE_CHUNK_BLOCK_STATUS, 4 + command->data_bytes), 4,
                    WIRE_ALLOCATION_ID);
}

static void give_buffer(struct command *command)
{
    if (command->request.data)
        buffers_give(&command->conversation->buffers, command->request.data, command->buffer_bytes);
    command->request.data = NULL;
}

void reply_to(struct command *command, int error)
{
    command->header_bytes =
        (uint32_t)(encode(command, wire_error_of(command, error)) - command->header);
    if (command->data_bytes == 0)
        give_buffer(command);
    list_append(&command->conversation->replies, &command->link);
}

void command_retire(struct command *command)
{
    give_buffer(command);
    list_remove(&command->link);
    list_insert_before(command->conversation->idle.next, &command->link);
}
