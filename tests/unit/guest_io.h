/* Whole-block requests of one byte value, on a rig. */
#pragma once

#include <string.h>

#include "rig.h"
#include "unit.h"

#define BLOCK UINT64_C(4096)

static inline struct rig *started(struct rig_shape shape, enum write_policy policy)
{
    struct rig *rig = rig_new(shape);
    struct client_plan plan = rig_plan(policy);
    assert_int_equal(rig_start(rig), 0);
    for (unsigned i = 0; i < rig->shape.clients; i++)
        client_set_plan(rig->clients[i], &plan);
    return rig;
}

static inline int put(struct rig *rig, unsigned client, uint64_t block, int value)
{
    uint8_t data[BLOCK];
    memset(data, value, sizeof(data));
    return rig_run(
        rig, client,
        (struct request){
            .type = REQUEST_WRITE, .offset = block * BLOCK, .length = BLOCK, .data = data});
}

static inline void put_all(struct rig *rig, unsigned client, uint64_t count, int value)
{
    for (uint64_t block = 0; block < count; block++)
        assert_int_equal(put(rig, client, block, value), 0);
}

/* The block's value, or a negative errno. It waits for the fill too. */
static inline int get(struct rig *rig, unsigned client, uint64_t block)
{
    uint8_t data[BLOCK];
    int result =
        rig_run(rig, client,
                (struct request){
                    .type = REQUEST_READ, .offset = block * BLOCK, .length = BLOCK, .data = data});
    rig_pass_time(rig, 5 * NS_PER_MS);
    if (result == 0)
        assert_memory_equal(data, data + 1, BLOCK - 1);
    return result < 0 ? result : data[0];
}

static inline int flush(struct rig *rig, unsigned client)
{
    return rig_run(rig, client, (struct request){.type = REQUEST_FLUSH});
}

/* Frees the rig, and gives the one that the crash leaves, not yet started. */
static inline struct rig *crashed(struct rig *rig, enum crash crash)
{
    struct rig *after = rig_after(rig, crash, rig->random);
    rig_free(rig);
    return after;
}
