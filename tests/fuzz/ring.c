/* Any content of a ring, changing at any time, is answered or ends the session. */
#include <string.h>

#include "frontend/nbdkit/session.h"
#include "fuzz.h"
#include "rig.h"

struct move {
    struct ring_descriptor descriptor;
    uint8_t slot, turns;
};

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static struct ring ring;
    struct rig *rig = rig_new((struct rig_shape){.slots = 16, .disk_bytes = 200001});
    log_set_level(LOG_LEVEL_SILENT);
    INVARIANT(rig_start(rig) == 0);
    struct session session = {.ring = &ring, .client = rig->clients[0]};
    client_set_read_only(session.client, size % 7 == 0);
    int result = 0;
    for (struct move move; size >= sizeof(move) && result == 0;
         data += sizeof(move), size -= sizeof(move)) {
        memcpy(&move, data, sizeof(move));
        ring.slots[move.slot % RING_SLOTS].descriptor = move.descriptor;
        atomic_store(&ring.submitted, UINT64_C(1) << move.slot % RING_SLOTS);
        result = session_take_requests(&session);
        rig_pass_time(rig, move.turns * NS_PER_US * 50);
    }
    INVARIANT(rig_stop(rig) == 0 && session.in_flight == 0);
    rig_free(rig);
    return 0;
}
