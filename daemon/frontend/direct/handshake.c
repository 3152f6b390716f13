#include "frontend/direct/handshake.h"

#include <string.h>

#include "frontend/direct/wire.h"

#define OPTION_BYTES_MAX (64 * KIB)
#define NO_SUCH_EXPORT "there is no export of that name"

/* The option at the front of the input. Reading past its end gives zeroes, and marks it. */
struct option {
    struct conversation *conversation;
    uint32_t code, length;
    const uint8_t *next;
    size_t left;
    bool is_malformed;
};

struct text {
    const uint8_t *bytes;
    size_t length;
};

static struct option front_option(struct conversation *conversation)
{
    const uint8_t *header = bytes_front(&conversation->input);
    uint32_t length = (uint32_t)wire_get(header + 12, 4);
    return (struct option){.conversation = conversation,
                           .code = (uint32_t)wire_get(header + 8, 4),
                           .length = length,
                           .next = header + WIRE_OPTION_HEADER_BYTES,
                           .left = length};
}

static void consume(const struct option *option)
{
    bytes_consume(&option->conversation->input, WIRE_OPTION_HEADER_BYTES + option->length);
}

static struct text take_bytes(struct option *option, size_t length)
{
    option->is_malformed |= length > option->left || length > WIRE_STRING_BYTES_MAX;
    struct text text = {option->next, option->is_malformed ? 0 : length};
    option->next += text.length;
    option->left -= text.length;
    return text;
}

static uint64_t take_number(struct option *option, unsigned width)
{
    struct text text = take_bytes(option, width);
    return wire_get(text.bytes, (unsigned)text.length);
}

static struct text take_string(struct option *option)
{
    return take_bytes(option, take_number(option, 4));
}

static bool says(struct text text, const char *word)
{
    return text.length == strlen(word) && memcmp(text.bytes, word, text.length) == 0;
}

static bool names_the_export(const struct conversation *conversation, struct text name)
{
    return name.length == 0 || says(name, conversation->name);
}

static void put(struct conversation *conversation, unsigned width, uint64_t value)
{
    uint8_t number[sizeof(value)];
    wire_put(number, width, value);
    bytes_append(&conversation->output, number, width);
}

static void begin_reply(const struct option *option, uint32_t type, size_t length)
{
    put(option->conversation, 8, WIRE_OPTION_REPLY_MAGIC);
    put(option->conversation, 4, option->code);
    put(option->conversation, 4, type);
    put(option->conversation, 4, length);
}

/* The reply holds a number of `width` bytes, and then the text. */
static void reply_with_text(const struct option *option, uint32_t type, unsigned width,
                            uint64_t number, const char *text)
{
    size_t length = strnlen(text, WIRE_STRING_BYTES_MAX);
    begin_reply(option, type, width + length);
    put(option->conversation, width, number);
    bytes_append(&option->conversation->output, text, length);
}

static void reject(const struct option *option, uint32_t type, const char *why)
{
    reply_with_text(option, type, 0, 0, why);
}

static void acknowledge(const struct option *option)
{
    begin_reply(option, WIRE_REP_ACK, 0);
}

/* Call it when the whole option has been read. */
static bool reject_if_malformed(const struct option *option)
{
    if (option->is_malformed || option->left)
        reject(option, WIRE_REP_ERR_INVALID, "the option's length does not fit its content");
    return option->is_malformed || option->left;
}

static void take_export_name(struct option *option)
{
    if (names_the_export(option->conversation, (struct text){option->next, option->left}))
        option->conversation->phase = PHASE_OPENING;
    else
        conversation_break(option->conversation, NO_SUCH_EXPORT);
}

static void take_info_or_go(struct option *option)
{
    struct text name = take_string(option);
    for (uint64_t count = take_number(option, 2); count > 0 && !option->is_malformed; count--)
        take_number(option, 2);
    if (reject_if_malformed(option))
        return;
    if (names_the_export(option->conversation, name))
        option->conversation->phase = PHASE_OPENING;
    else
        reject(option, WIRE_REP_ERR_UNKNOWN, NO_SUCH_EXPORT);
}

static void take_list(const struct option *option)
{
    const char *name = option->conversation->name;
    if (reject_if_malformed(option))
        return;
    reply_with_text(option, WIRE_REP_SERVER, 4, strlen(name), name);
    acknowledge(option);
}

static void take_structured_reply(const struct option *option)
{
    if (reject_if_malformed(option))
        return;
    option->conversation->is_structured = true;
    acknowledge(option);
}

static void take_meta_context(struct option *option)
{
    struct conversation *conversation = option->conversation;
    bool is_list = option->code == WIRE_OPT_LIST_META_CONTEXT;
    struct text name = take_string(option);
    uint64_t count = take_number(option, 4);
    bool matches = is_list && count == 0;
    for (; count > 0 && !option->is_malformed; count--) {
        struct text query = take_string(option);
        matches |= says(query, WIRE_ALLOCATION_CONTEXT) || (is_list && says(query, "base:"));
    }
    if (!is_list)
        conversation->has_allocation_context = false;
    if (reject_if_malformed(option))
        return;
    if (!is_list && !conversation->is_structured) {
        reject(option, WIRE_REP_ERR_INVALID, "ask for structured replies first");
    } else if (!names_the_export(conversation, name)) {
        reject(option, WIRE_REP_ERR_UNKNOWN, NO_SUCH_EXPORT);
    } else {
        if (matches)
            reply_with_text(option, WIRE_REP_META_CONTEXT, 4, is_list ? 0 : WIRE_ALLOCATION_ID,
                            WIRE_ALLOCATION_CONTEXT);
        conversation->has_allocation_context |= matches && !is_list;
        acknowledge(option);
    }
}

static void take_option(struct option *option)
{
    switch (option->code) {
    case WIRE_OPT_EXPORT_NAME:
        take_export_name(option);
        break;
    case WIRE_OPT_ABORT:
        acknowledge(option);
        option->conversation->phase = PHASE_CLOSING;
        break;
    case WIRE_OPT_LIST:
        take_list(option);
        break;
    case WIRE_OPT_STARTTLS:
        reject(option, WIRE_REP_ERR_POLICY, "this socket has no TLS");
        break;
    case WIRE_OPT_INFO:
    case WIRE_OPT_GO:
        take_info_or_go(option);
        break;
    case WIRE_OPT_STRUCTURED_REPLY:
        take_structured_reply(option);
        break;
    case WIRE_OPT_LIST_META_CONTEXT:
    case WIRE_OPT_SET_META_CONTEXT:
        take_meta_context(option);
        break;
    default:
        reject(option, WIRE_REP_ERR_UNSUP, "");
    }
}

static void skip_option(const struct option *option)
{
    struct conversation *conversation = option->conversation;
    bytes_consume(&conversation->input, WIRE_OPTION_HEADER_BYTES);
    conversation->skip_bytes = option->length;
    if (option->code == WIRE_OPT_EXPORT_NAME)
        conversation_break(conversation, NO_SUCH_EXPORT);
    else
        reject(option, WIRE_REP_ERR_TOO_BIG, "the option is too long");
}

static bool take_flags(struct conversation *conversation)
{
    if (!conversation_has_input(conversation, 4))
        return false;
    uint64_t flags = wire_get(bytes_front(&conversation->input), 4);
    bytes_consume(&conversation->input, 4);
    conversation->omits_padding = flags & WIRE_NO_ZEROES;
    conversation->phase = PHASE_OPTIONS;
    if (flags & ~(uint64_t)(WIRE_FIXED_NEWSTYLE | WIRE_NO_ZEROES))
        conversation_break(conversation, "it sent unknown handshake flags");
    return true;
}

void handshake_begin(struct conversation *conversation)
{
    put(conversation, 8, WIRE_SERVER_MAGIC);
    put(conversation, 8, WIRE_OPTION_MAGIC);
    put(conversation, 2, WIRE_FIXED_NEWSTYLE | WIRE_NO_ZEROES);
}

bool handshake_step(struct conversation *conversation)
{
    if (conversation->phase == PHASE_FLAGS)
        return take_flags(conversation);
    if (!conversation_has_input(conversation, WIRE_OPTION_HEADER_BYTES) ||
        bytes_length(&conversation->output))
        return false;
    struct option option = front_option(conversation);
    if (wire_get(bytes_front(&conversation->input), 8) != WIRE_OPTION_MAGIC) {
        conversation_break(conversation, "it sent something that is not an NBD option");
    } else if (option.length > OPTION_BYTES_MAX) {
        skip_option(&option);
    } else if (conversation_has_input(conversation, WIRE_OPTION_HEADER_BYTES + option.length)) {
        take_option(&option);
        if (conversation->phase != PHASE_OPENING)
            consume(&option);
    }
    return !conversation->is_starved;
}

static void put_size_and_flags(struct conversation *conversation, const struct served_disk *disk)
{
    unsigned changes = WIRE_SEND_FUA | WIRE_SEND_TRIM | WIRE_SEND_ZEROES | WIRE_SEND_FAST_ZERO;
    put(conversation, 8, disk->size_bytes);
    put(conversation, 2,
        WIRE_HAS_FLAGS | WIRE_SEND_FLUSH | WIRE_CAN_MULTI_CONN | WIRE_SEND_CACHE |
            (conversation->is_structured ? WIRE_SEND_DF : 0) |
            (disk->read_only ? WIRE_READ_ONLY : changes));
}

static void describe_export(struct option *option, const struct served_disk *disk)
{
    struct conversation *conversation = option->conversation;
    bool wants_name = false, wants_sizes = false;
    take_string(option);
    for (uint64_t count = take_number(option, 2); count > 0; count--) {
        uint64_t info = take_number(option, 2);
        wants_name |= info == WIRE_INFO_NAME;
        wants_sizes |= info == WIRE_INFO_BLOCK_SIZE;
    }
    begin_reply(option, WIRE_REP_INFO, 12);
    put(conversation, 2, WIRE_INFO_EXPORT);
    put_size_and_flags(conversation, disk);
    if (wants_name)
        reply_with_text(option, WIRE_REP_INFO, 2, WIRE_INFO_NAME, conversation->name);
    if (wants_sizes) {
        begin_reply(option, WIRE_REP_INFO, 14);
        put(conversation, 2, WIRE_INFO_BLOCK_SIZE);
        put(conversation, 4, 1);
        put(conversation, 4, disk->block_bytes);
        put(conversation, 4, PAYLOAD_BYTES_MAX);
    }
    acknowledge(option);
}

void handshake_accept(struct conversation *conversation, const struct served_disk *disk)
{
    static const uint8_t padding[WIRE_EXPORT_PADDING_BYTES];
    INVARIANT(conversation->phase == PHASE_OPENING);
    struct option option = front_option(conversation);
    if (option.code == WIRE_OPT_EXPORT_NAME) {
        put_size_and_flags(conversation, disk);
        if (!conversation->omits_padding)
            bytes_append(&conversation->output, padding, sizeof(padding));
    } else {
        describe_export(&option, disk);
    }
    conversation->disk = *disk;
    conversation->phase = option.code == WIRE_OPT_INFO ? PHASE_OPTIONS : PHASE_TRANSMISSION;
    consume(&option);
}

void handshake_refuse(struct conversation *conversation, const char *why)
{
    INVARIANT(conversation->phase == PHASE_OPENING);
    struct option option = front_option(conversation);
    if (option.code != WIRE_OPT_EXPORT_NAME)
        reject(&option, WIRE_REP_ERR_UNKNOWN, why);
    conversation->phase = option.code == WIRE_OPT_EXPORT_NAME ? PHASE_CLOSING : PHASE_OPTIONS;
    consume(&option);
}
