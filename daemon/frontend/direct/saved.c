#include "frontend/direct/saved.h"

#include <errno.h>

#include "common/json.h"
#include "frontend/direct/conversation.h"
#include "frontend/direct/wire.h"

#define SAVED_VERSION 1

/* The option that waits for the disk is still in the input, and is simply taken again. */
static const char *const phase_names[] = {
    [PHASE_FLAGS] = "flags",     [PHASE_OPTIONS] = "options",
    [PHASE_OPENING] = "options", [PHASE_TRANSMISSION] = "transmission",
    [PHASE_CLOSING] = "closing", [PHASE_BROKEN] = "closing"};
static const char digits[] = "0123456789abcdef";

static json_t *hex_of(const struct iovec *parts, unsigned count)
{
    size_t length = 0;
    for (unsigned i = 0; i < count; i++)
        length += parts[i].iov_len;
    char *text = must_calloc(length, 2), *at = text;
    for (unsigned i = 0; i < count; i++) {
        const uint8_t *bytes = parts[i].iov_base;
        for (size_t j = 0; j < parts[i].iov_len; j++) {
            *at++ = digits[bytes[j] >> 4];
            *at++ = digits[bytes[j] & 15];
        }
    }
    json_t *hex = json_stringn_nocheck(text, 2 * length);
    free(text);
    return hex;
}

static bool append_hex(struct bytes *bytes, const char *text, size_t length)
{
    if (length % 2 || strspn(text, digits) != length)
        return false;
    uint8_t *at = bytes_reserve(bytes, length / 2);
    for (size_t i = 0; i < length; i++) {
        int digit = text[i] <= '9' ? text[i] - '0' : text[i] - 'a' + 10;
        at[i / 2] = (uint8_t)(i % 2 ? at[i / 2] | digit : digit << 4);
    }
    bytes->end += length / 2;
    return true;
}

static json_t *describe_input(const struct conversation *conversation)
{
    const struct command *command = conversation->incoming;
    uint8_t header[WIRE_REQUEST_BYTES];
    struct iovec parts[3];
    unsigned count = 0;
    if (command && !command->refusal) {
        const struct request *request = &command->request;
        uint8_t *at = wire_put(header, 4, WIRE_REQUEST_MAGIC);
        at = wire_put(wire_put(at, 2, command->flags), 2, command->type);
        at = wire_put(wire_put(at, 8, command->cookie), 8, request->offset);
        wire_put(at, 4, request->length);
        parts[count++] = (struct iovec){header, sizeof(header)};
        if (command->type == WIRE_CMD_WRITE)
            parts[count++] =
                (struct iovec){request->data, request->length - conversation->missing_bytes};
    }
    if (bytes_length(&conversation->input))
        parts[count++] =
            (struct iovec){bytes_front(&conversation->input), bytes_length(&conversation->input)};
    return hex_of(parts, count);
}

json_t *saved_describe(const struct conversation *conversation)
{
    const struct command *command = conversation->incoming;
    struct iovec output[OUTPUT_PARTS_MAX];
    INVARIANT(conversation->in_flight == 0);
    json_t *object = json_object();
    json_put_count(object, "version", SAVED_VERSION);
    json_put_text(object, "phase", phase_names[conversation->phase]);
    json_put_bool(object, "omits_padding", conversation->omits_padding);
    json_put_bool(object, "structured_replies", conversation->is_structured);
    json_put_bool(object, "allocation_context", conversation->has_allocation_context);
    json_put_count(object, "size_bytes", conversation->disk.size_bytes);
    json_put_bool(object, "read_only", conversation->disk.read_only);
    json_put_count(object, "skip_bytes", conversation->skip_bytes);
    json_object_set_new(object, "input", describe_input(conversation));
    json_object_set_new(object, "output",
                        hex_of(output, conversation_output(conversation, output)));
    /* Only a write can be refused and still be incoming, as its payload is being skipped. */
    if (command && command->refusal) {
        json_put_count(object, "refused_cookie", command->cookie);
        json_put_count(object, "refused_errno", (uint64_t)command->refusal);
    }
    return object;
}

static bool restore_phase(struct conversation *conversation, const char *name)
{
    for (enum phase phase = 0; phase < ARRAY_LENGTH(phase_names); phase++) {
        conversation->phase = phase;
        if (strcmp(name, phase_names[phase]) == 0)
            return true;
    }
    return false;
}

static void restore_refused_write(struct conversation *conversation, const json_t *description)
{
    int refusal = (int)json_count_at(description, "refused_errno");
    if (refusal == 0)
        return;
    struct command *command = conversation->incoming = &conversation->commands[0];
    list_remove(&command->link);
    command->type = WIRE_CMD_WRITE;
    command->cookie = json_count_at(description, "refused_cookie");
    command->refusal = refusal;
}

int saved_restore(struct conversation *conversation, const json_t *description, struct error *error)
{
    const char *phase, *input, *output;
    size_t input_length, output_length;
    int omits_padding, is_structured, has_context, read_only;
    json_int_t size_bytes, skip_bytes;
    if (json_count_at(description, "version") != SAVED_VERSION)
        return error_set(error, -EPROTO, "a connection was saved in a form that is not version %d",
                         SAVED_VERSION);
    if (json_unpack((json_t *)description, "{ss sb sb sb sI sb sI ss% ss%}", "phase", &phase,
                    "omits_padding", &omits_padding, "structured_replies", &is_structured,
                    "allocation_context", &has_context, "size_bytes", &size_bytes, "read_only",
                    &read_only, "skip_bytes", &skip_bytes, "input", &input, &input_length, "output",
                    &output, &output_length) < 0 ||
        !restore_phase(conversation, phase) ||
        !append_hex(&conversation->input, input, input_length) ||
        !append_hex(&conversation->output, output, output_length))
        return error_set(error, -EPROTO, "the description of a saved connection is damaged");
    conversation->omits_padding = omits_padding;
    conversation->is_structured = is_structured;
    conversation->has_allocation_context = has_context && is_structured;
    conversation->disk.size_bytes = (uint64_t)size_bytes;
    conversation->disk.read_only = read_only;
    conversation->skip_bytes = (uint64_t)skip_bytes;
    restore_refused_write(conversation, description);
    return 0;
}
