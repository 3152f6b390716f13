/*
 * Any bytes from a peer of the direct frontend, in pieces of any size, are answered or end the
 * connection, also when it is saved and restored between them.
 */
#include <string.h>

#include "common/log.h"
#include "frontend/direct/conversation.h"
#include "frontend/direct/handshake.h"
#include "frontend/direct/saved.h"
#include "fuzz.h"
#include "rig.h"

#define DISK_BYTES 200001

static int allow_change(struct conversation *conversation)
{
    (void)conversation;
    return 0;
}

static void ignore_answer(struct conversation *conversation)
{
    (void)conversation;
}

static void end(struct conversation *conversation, struct rig *rig)
{
    while (conversation->in_flight)
        rig_pass_time(rig, NS_PER_MS);
}

static void restart(struct conversation *conversation, struct rig *rig)
{
    struct error error;
    end(conversation, rig);
    json_t *before = saved_describe(conversation);
    conversation_destroy(conversation);
    conversation_init(conversation, "a", allow_change, ignore_answer);
    INVARIANT(saved_restore(conversation, before, &error) == 0);
    conversation->disk.client = rig->clients[0];
    json_t *after = saved_describe(conversation);
    INVARIANT(json_equal(before, after));
    json_decref(before);
    json_decref(after);
}

static size_t feed(struct conversation *conversation, const uint8_t *data, size_t size)
{
    struct iovec parts[INPUT_PARTS_MAX];
    if (!conversation_wants_input(conversation))
        return 0;
    conversation_input_room(conversation, parts);
    size = min_u64(size, parts[0].iov_len);
    memcpy(parts[0].iov_base, data, size);
    conversation_received(conversation, size);
    return size;
}

static void drain(struct conversation *conversation, size_t most)
{
    struct iovec parts[OUTPUT_PARTS_MAX];
    size_t length = 0;
    for (unsigned i = conversation_output(conversation, parts); i-- > 0;)
        length += parts[i].iov_len;
    conversation_sent(conversation, min_u64(length, most));
}

/* The first byte chooses the size of the pieces, the disk, and whether the handshake is skipped. */
int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static struct conversation conversation;
    if (size == 0)
        return 0;
    struct rig *rig = rig_new((struct rig_shape){.slots = 16, .disk_bytes = DISK_BYTES});
    log_set_level(LOG_LEVEL_SILENT);
    INVARIANT(rig_start(rig) == 0);
    struct served_disk disk = {rig->clients[0], DISK_BYTES, 4096, data[0] & 1};
    size_t piece = 1 + (data[0] >> 3) * 7U;
    conversation_init(&conversation, "a", allow_change, ignore_answer);
    handshake_begin(&conversation);
    if (data[0] & 2) {
        conversation.phase = PHASE_TRANSMISSION;
        conversation.disk = disk;
        conversation.is_structured = conversation.has_allocation_context = data[0] & 4;
    }
    for (size_t at = 1, turn = 1; at < size && conversation.phase < PHASE_CLOSING; turn++) {
        at += feed(&conversation, data + at, min_u64(piece, size - at));
        conversation_advance(&conversation);
        if (turn % 13 == 0)
            restart(&conversation, rig);
        if (conversation.phase == PHASE_OPENING && turn % 5 == 0)
            handshake_refuse(&conversation, "no");
        else if (conversation.phase == PHASE_OPENING)
            handshake_accept(&conversation, &disk);
        rig_pass_time(rig, 50 * NS_PER_US);
        drain(&conversation, turn % 3 ? piece : SIZE_MAX);
        INVARIANT(conversation.buffers.used_bytes + conversation.buffers.spare_bytes <=
                  BUFFERS_BYTES_MAX);
    }
    end(&conversation, rig);
    conversation_destroy(&conversation);
    INVARIANT(rig_stop(rig) == 0);
    rig_free(rig);
    return 0;
}
