#include "frontend/direct/requests.h"

#include <errno.h>
#include <string.h>

#include "frontend/direct/replies.h"
#include "frontend/direct/wire.h"

/* From this size on, a copy costs more than a system call. */
#define LARGE_WRITE_BYTES (32 * KIB)

static const struct {
    enum request_type type;
    unsigned flags; /* that it may have, beside FUA */
} kinds[WIRE_COMMANDS] = {
    [WIRE_CMD_READ] = {REQUEST_READ, WIRE_DONT_FRAGMENT},
    [WIRE_CMD_WRITE] = {REQUEST_WRITE, 0},
    [WIRE_CMD_FLUSH] = {REQUEST_FLUSH, 0},
    [WIRE_CMD_TRIM] = {REQUEST_TRIM, 0},
    [WIRE_CMD_CACHE] = {REQUEST_CACHE, 0},
    [WIRE_CMD_ZERO] = {REQUEST_ZERO, WIRE_NO_HOLE | WIRE_FAST_ZERO},
    [WIRE_CMD_BLOCK_STATUS] = {REQUEST_EXTENTS, WIRE_ONE_EXTENT},
};

static void answered(struct request *request, int result)
{
    struct command *command = CONTAINER_OF(request, struct command, request);
    struct conversation *conversation = command->conversation;
    reply_to(command, -result);
    conversation->in_flight--;
    conversation->on_answer(conversation);
}

static void decode(struct command *command, const uint8_t *header)
{
    unsigned flags = command->flags = (uint16_t)wire_get(header + 4, 2);
    command->type = (uint16_t)wire_get(header + 6, 2);
    command->cookie = wire_get(header + 8, 8);
    command->request = (struct request){
        .type = command->type < WIRE_COMMANDS ? kinds[command->type].type : REQUEST_FLUSH,
        .flags = (flags & WIRE_FUA ? REQUEST_FUA : 0) |
                 (flags & WIRE_NO_HOLE ? REQUEST_NO_HOLE : 0) |
                 (flags & WIRE_FAST_ZERO ? REQUEST_FAST_ZERO : 0),
        .offset = wire_get(header + 16, 8),
        .length = (uint32_t)wire_get(header + 24, 4),
        .done = answered};
}

static bool has_valid_flags(const struct conversation *conversation, const struct command *command)
{
    unsigned allowed = kinds[command->type].flags | (conversation->disk.read_only ? 0 : WIRE_FUA);
    if (!conversation->is_structured)
        allowed &= ~(unsigned)WIRE_DONT_FRAGMENT;
    return (command->flags & ~allowed) == 0;
}

static size_t buffer_bytes_for(const struct request *request)
{
    if (request->type == REQUEST_EXTENTS)
        return sizeof(struct extent_list);
    return request->type == REQUEST_READ || request->type == REQUEST_WRITE ? request->length : 0;
}

/* The errors are those that nbdkit gives. */
static int refusal_of(const struct conversation *conversation, const struct command *command)
{
    const struct request *request = &command->request;
    uint64_t size = conversation->disk.size_bytes;
    if (command->type >= WIRE_COMMANDS)
        return EINVAL;
    if (conversation->disk.read_only && request_changes_data(request))
        return EROFS;
    if (request->type == REQUEST_FLUSH) {
        if (request->offset || request->length)
            return EINVAL;
    } else if (request->length == 0 || request->offset > size ||
               request->length > size - request->offset) {
        return request->type == REQUEST_WRITE || request->type == REQUEST_ZERO ? ENOSPC : EINVAL;
    }
    if (!has_valid_flags(conversation, command) ||
        (request->type == REQUEST_EXTENTS && !conversation->has_allocation_context))
        return EINVAL;
    return buffer_bytes_for(request) > BUFFERS_BYTES_MAX ? ENOMEM : 0;
}

static bool take_buffer(struct conversation *conversation, struct command *command)
{
    command->buffer_bytes = command->refusal ? 0 : (uint32_t)buffer_bytes_for(&command->request);
    if (command->buffer_bytes == 0)
        return true;
    /* Replies that a restart left unsent count too. Their headers did not count before it. */
    size_t unsent_bytes = round_down(conversation->output.capacity, MIB);
    command->request.data =
        buffers_take(&conversation->buffers, command->buffer_bytes, unsent_bytes);
    if (command->request.data && command->request.type == REQUEST_EXTENTS)
        memset(command->request.data, 0, command->buffer_bytes);
    return command->request.data;
}

static bool take_header(struct conversation *conversation)
{
    if (!conversation_has_input(conversation, WIRE_REQUEST_BYTES))
        return false;
    const uint8_t *header = bytes_front(&conversation->input);
    if (wire_get(header, 4) != WIRE_REQUEST_MAGIC) {
        conversation_break(conversation, "it sent something that is not an NBD request");
        return false;
    }
    if (wire_get(header + 6, 2) == WIRE_CMD_DISCONNECT) {
        conversation->phase = PHASE_CLOSING;
        return false;
    }
    if (list_is_empty(&conversation->idle))
        return false;
    struct command *command = command_of(conversation->idle.next);
    decode(command, header);
    command->refusal = refusal_of(conversation, command);
    if (!take_buffer(conversation, command))
        return false;
    list_remove(&command->link);
    bytes_consume(&conversation->input, WIRE_REQUEST_BYTES);
    uint32_t payload_bytes = command->type == WIRE_CMD_WRITE ? command->request.length : 0;
    conversation->incoming = command;
    conversation->missing_bytes = command->refusal ? 0 : payload_bytes;
    conversation->skip_bytes = command->refusal ? payload_bytes : 0;
    conversation->expects_large_write = conversation->missing_bytes >= LARGE_WRITE_BYTES;
    return true;
}

static bool take_payload(struct conversation *conversation)
{
    const struct request *request = &conversation->incoming->request;
    if (!conversation_has_input(conversation, 1))
        return false;
    size_t count = min_u64(conversation->missing_bytes, bytes_length(&conversation->input));
    memcpy((uint8_t *)request->data + request->length - conversation->missing_bytes,
           bytes_front(&conversation->input), count);
    bytes_consume(&conversation->input, count);
    conversation->missing_bytes -= (uint32_t)count;
    return true;
}

static bool submit(struct conversation *conversation)
{
    struct command *command = conversation->incoming;
    int error = command->refusal;
    if (!error && request_changes_data(&command->request))
        error = conversation->check_change(conversation);
    if (error == EAGAIN)
        return false;
    conversation->incoming = NULL;
    if (error) {
        reply_to(command, error);
    } else {
        conversation->in_flight++;
        engine_submit(conversation->disk.client, &command->request);
    }
    return true;
}

bool requests_step(struct conversation *conversation)
{
    if (!conversation->incoming)
        return take_header(conversation);
    return conversation->missing_bytes ? take_payload(conversation) : submit(conversation);
}
