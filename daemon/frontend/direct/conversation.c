#include "frontend/direct/conversation.h"

#include <stdio.h>

#include "frontend/direct/handshake.h"
#include "frontend/direct/replies.h"
#include "frontend/direct/requests.h"
#include "frontend/direct/wire.h"

/* More than the longest option, and than 32 writes of 4 KiB. */
#define INPUT_BYTES (256 * KIB)

void conversation_init(struct conversation *conversation, const char *name,
                       int (*check_change)(struct conversation *conversation),
                       void (*on_answer)(struct conversation *conversation))
{
    *conversation = (struct conversation){.check_change = check_change, .on_answer = on_answer};
    snprintf(conversation->name, sizeof(conversation->name), "%s", name);
    list_init(&conversation->replies);
    list_init(&conversation->idle);
    for (unsigned i = 0; i < CONVERSATION_COMMANDS; i++) {
        conversation->commands[i].conversation = conversation;
        list_append(&conversation->idle, &conversation->commands[i].link);
    }
}

void conversation_destroy(struct conversation *conversation)
{
    INVARIANT(conversation->in_flight == 0);
    if (conversation->incoming)
        command_retire(conversation->incoming);
    LIST_FOR_EACH_SAFE (node, &conversation->replies)
        command_retire(command_of(node));
    INVARIANT(conversation->buffers.used_bytes == 0);
    buffers_free_spares(&conversation->buffers);
    bytes_free(&conversation->input);
    bytes_free(&conversation->output);
}

static bool skip(struct conversation *conversation)
{
    if (!conversation_has_input(conversation, 1))
        return false;
    size_t count = min_u64(conversation->skip_bytes, bytes_length(&conversation->input));
    bytes_consume(&conversation->input, count);
    conversation->skip_bytes -= count;
    return true;
}

static bool step(struct conversation *conversation)
{
    conversation->is_starved = false;
    if (conversation->phase == PHASE_TRANSMISSION)
        return conversation->skip_bytes ? skip(conversation) : requests_step(conversation);
    if (conversation->phase == PHASE_FLAGS || conversation->phase == PHASE_OPTIONS)
        return conversation->skip_bytes ? skip(conversation) : handshake_step(conversation);
    return false;
}

void conversation_advance(struct conversation *conversation)
{
    while (step(conversation))
        continue;
}

bool conversation_wants_input(const struct conversation *conversation)
{
    return (conversation->is_starved || conversation->phase == PHASE_OPENING) &&
           conversation->phase < PHASE_CLOSING && bytes_length(&conversation->input) < INPUT_BYTES;
}

static size_t payload_room(const struct conversation *conversation)
{
    return bytes_length(&conversation->input) ? 0 : conversation->missing_bytes;
}

unsigned conversation_input_room(struct conversation *conversation, struct iovec *parts)
{
    unsigned count = 0;
    size_t missing = payload_room(conversation), room = INPUT_BYTES;
    if (missing) {
        const struct request *request = &conversation->incoming->request;
        parts[count++] =
            (struct iovec){(uint8_t *)request->data + request->length - missing, missing};
    }
    /* After a large write only a header is taken, so that the next payload needs no copy. */
    if (conversation->expects_large_write)
        room = WIRE_REQUEST_BYTES;
    else
        room -= bytes_length(&conversation->input);
    parts[count++] = (struct iovec){bytes_reserve(&conversation->input, room), room};
    return count;
}

void conversation_received(struct conversation *conversation, size_t count)
{
    size_t payload = min_u64(count, payload_room(conversation));
    conversation->missing_bytes -= (uint32_t)payload;
    conversation->input.end += count - payload;
}

bool conversation_has_output(const struct conversation *conversation)
{
    return bytes_length(&conversation->output) || !list_is_empty(&conversation->replies);
}

static unsigned add_part(struct iovec *part, uint8_t *bytes, size_t length, size_t *sent)
{
    size_t skipped = min_u64(*sent, length);
    *sent -= skipped;
    if (skipped < length)
        *part = (struct iovec){bytes + skipped, length - skipped};
    return skipped < length;
}

unsigned conversation_output(const struct conversation *conversation, struct iovec *parts)
{
    const struct bytes *output = &conversation->output;
    unsigned count = 0;
    size_t sent = conversation->sent_bytes;
    if (bytes_length(output))
        parts[count++] = (struct iovec){bytes_front(output), bytes_length(output)};
    LIST_FOR_EACH (node, &conversation->replies) {
        struct command *command = command_of(node);
        count += add_part(&parts[count], command->header, command->header_bytes, &sent);
        count += add_part(&parts[count], command->request.data, command->data_bytes, &sent);
    }
    return count;
}

void conversation_sent(struct conversation *conversation, size_t count)
{
    size_t own = min_u64(count, bytes_length(&conversation->output));
    bytes_consume(&conversation->output, own);
    if (own && bytes_length(&conversation->output) == 0)
        bytes_free(&conversation->output);
    conversation->sent_bytes += count - own;
    LIST_FOR_EACH_SAFE (node, &conversation->replies) {
        struct command *command = command_of(node);
        size_t length = (size_t)command->header_bytes + command->data_bytes;
        if (conversation->sent_bytes < length)
            break;
        conversation->sent_bytes -= length;
        command_retire(command);
    }
}

bool conversation_is_over(const struct conversation *conversation)
{
    return conversation->phase == PHASE_BROKEN ||
           (conversation->phase == PHASE_CLOSING && conversation->in_flight == 0 &&
            !conversation_has_output(conversation));
}

void conversation_rest(struct conversation *conversation)
{
    buffers_free_spares(&conversation->buffers);
    if (bytes_length(&conversation->input) == 0)
        bytes_free(&conversation->input);
}
