/* What the cache makes of a disk, for each thing that can have happened since it was let go. */
#include "disk/evidence/verdict.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

#include "common/random.h"
#include "unit.h"

#define OUR_CACHE 1
#define OTHER_CACHE 2
#define SERIAL 5

enum event {
    REPLACED = 1 << 0,
    CLONED = 1 << 1,
    SHRUNK = 1 << 2,
    GROWN = 1 << 3,
    WRITTEN = 1 << 4, /* as its time shows */
    OTHER_CONTENTS = 1 << 5,
    UNREADABLE = 1 << 6,
    NO_WITNESSES = 1 << 7,
    NEW_OWNER = 1 << 8,
    CRASHED = 1 << 9,
    OVERWRITTEN = 1 << 10, /* while it was held */
    LATER_RECEIPT = 1 << 11,
    FOREIGN_RECEIPT = 1 << 12,
    LATER_CLAIM = 1 << 13,
    FOREIGN_CLAIM = 1 << 14,
    MARK_LOST = 1 << 15,
    OLD_MARK = 1 << 16,
    NO_TIMES = 1 << 17,
    SAID_EXCLUSIVE = 1 << 18,
    SAID_MOVED = 1 << 19,
    ANY_EVENT = (1 << 20) - 1,
};

struct outcome {
    int dirty, claims;
    enum warmth warmth;
    struct error error; /* about the dirty data */
};

static struct note note_for(unsigned events, enum event later, enum event foreign)
{
    return (struct note){.presence = events & (later | foreign) ? NOTE_PRESENT : NOTE_ABSENT,
                         .cache_id = events & foreign ? OTHER_CACHE : OUR_CACHE,
                         .serial = SERIAL + 1};
}

static struct evidence evidence_after(unsigned events)
{
    struct evidence evidence = {.cache_id = OUR_CACHE,
                                .is_recorded = true,
                                .newest_is_in_use = events & CRASHED,
                                .newest_serial = SERIAL,
                                .stamp = {.flags = STAMP_TIMES_MOVE, .serial = SERIAL},
                                .exclusive = events & SAID_EXCLUSIVE,
                                .is_moved = events & SAID_MOVED};
    struct stamp *stamp = &evidence.stamp;
    stamp->flags |= events & CRASHED ? STAMP_IN_USE : 0;
    stamp->flags |= events & OVERWRITTEN ? STAMP_OVERWRITTEN : 0;
    stamp->flags |= events & (MARK_LOST | OLD_MARK) ? STAMP_MARKED : 0;
    if (!(events & NO_TIMES)) {
        stamp->modified_ns = stamp->modified_until_ns = stamp->changed_ns = 100;
        evidence.state.modified_ns = events & (WRITTEN | GROWN) ? 200 : 100;
        evidence.state.changed_ns = events & (WRITTEN | GROWN | NEW_OWNER) ? 200 : 100;
    }
    evidence.notes.receipt = note_for(events, LATER_RECEIPT, FOREIGN_RECEIPT);
    evidence.notes.claim = note_for(events, LATER_CLAIM, FOREIGN_CLAIM);
    evidence.notes.mark = (struct note){.presence = events & OLD_MARK ? NOTE_PRESENT : NOTE_ABSENT,
                                        .cache_id = OUR_CACHE,
                                        .serial = SERIAL - 1};
    evidence.testimony = events & OTHER_CONTENTS ? TESTIMONY_DIFFERENT
                         : events & UNREADABLE   ? TESTIMONY_UNREADABLE
                         : events & NO_WITNESSES ? TESTIMONY_NONE
                                                 : TESTIMONY_SAME;
    return evidence;
}

/* It judges the disk first with no dirty data, and then with some. */
static struct outcome judge(unsigned events)
{
    static const struct disk_record known = {"vm", "/vm.img", "file:1:2:3;fs=a", "", GIB};
    struct disk_record found = known;
    struct evidence evidence = evidence_after(events);
    struct outcome outcome = {0};
    const char *why_cold;
    if (events & (REPLACED | CLONED))
        snprintf(found.identity, sizeof(found.identity), "%s",
                 events & REPLACED ? "file:4:5:6;fs=a" : "file:1:2:3;fs=b");
    found.size_bytes = events & SHRUNK ? MIB : events & GROWN ? TIB : GIB;
    evidence.known = &known;
    evidence.found = &found;
    assert_int_equal(judge_dirty(&evidence, &outcome.error), 0);
    outcome.claims = judge_claims(&evidence, &outcome.error);
    outcome.warmth = judge_clean(&evidence, &why_cold);
    assert_int_equal(why_cold != NULL, outcome.warmth == WARMTH_NONE);
    evidence.dirty_bytes = MIB;
    outcome.dirty = judge_dirty(&evidence, &outcome.error);
    return outcome;
}

TEST(each_event_has_its_outcome)
{
    static const struct {
        unsigned events;
        int dirty, claims;
        enum warmth warmth;
        const char *cause;
    } rows[] = {
        {0, 0, 0, WARMTH_ALL, ""},
        {REPLACED, -ESTALE, 0, WARMTH_NONE, "replaced by another disk"},
        {CLONED, -ESTALE, 0, WARMTH_NONE, "snapshot or clone"},
        {SHRUNK, -ESTALE, 0, WARMTH_NONE, "has shrunk"},
        {GROWN, 0, 0, WARMTH_IF_CONFIRMED, ""},
        {GROWN | OTHER_CONTENTS, -ESTALE, 0, WARMTH_NONE, "while it was not served"},
        {WRITTEN, -ESTALE, 0, WARMTH_NONE, "while it was not served"},
        {OTHER_CONTENTS, -ESTALE, 0, WARMTH_NONE, "while it was not served"},
        {UNREADABLE, -ENOTCONN, 0, WARMTH_NONE, "cannot read"},
        {NEW_OWNER, 0, 0, WARMTH_IF_CONFIRMED, ""},
        {NEW_OWNER | SAID_EXCLUSIVE, 0, 0, WARMTH_ALL, ""},
        {CRASHED, 0, 0, WARMTH_NONE, ""},
        {OVERWRITTEN, -ESTALE, 0, WARMTH_NONE, "by another program"},
        {LATER_RECEIPT, -ESTALE, 0, WARMTH_NONE, "Put the newest cache back"},
        {FOREIGN_RECEIPT, -ESTALE, 0, WARMTH_NONE, "through another cache"},
        {LATER_CLAIM, 0, -ESTALE, WARMTH_ALL, ""},
        {FOREIGN_CLAIM, 0, -ESTALE, WARMTH_ALL, ""},
        {MARK_LOST, -ESTALE, 0, WARMTH_NONE, "has lost this cache's claim"},
        {OLD_MARK, -ESTALE, -ESTALE, WARMTH_NONE, "older copy of itself"},
        {NO_TIMES, 0, 0, WARMTH_NONE, ""},
        {NO_TIMES | SAID_EXCLUSIVE, 0, 0, WARMTH_ALL, ""},
        {SAID_MOVED | REPLACED | WRITTEN | MARK_LOST, 0, 0, WARMTH_NONE, ""},
        {SAID_MOVED | REPLACED | NO_WITNESSES, -ESTALE, 0, WARMTH_NONE, "no samples"},
    };
    for (size_t i = 0; i < ARRAY_LENGTH(rows); i++) {
        struct outcome got = judge(rows[i].events);
        if (got.dirty != rows[i].dirty || got.claims != rows[i].claims ||
            got.warmth != rows[i].warmth || !strstr(got.error.text, rows[i].cause))
            fail_msg("row %zu: dirty %d, claims %d, warmth %d: %s", i, got.dirty, got.claims,
                     (int)got.warmth, got.error.text);
    }
}

/* Each event has a chance of one in four. */
static unsigned random_events(uint64_t *seed)
{
    uint64_t bits = random_next(seed);
    return (unsigned)(bits & bits >> 32) & ANY_EVENT;
}

TEST(nothing_excuses_a_disk_that_is_known_to_differ)
{
    static const unsigned proofs[] = {SHRUNK,        OTHER_CONTENTS,  OVERWRITTEN,
                                      LATER_RECEIPT, FOREIGN_RECEIPT, OLD_MARK};
    uint64_t seed = 1;
    for (unsigned i = 0; i < 6000; i++) {
        struct outcome got = judge(random_events(&seed) | proofs[i % ARRAY_LENGTH(proofs)]);
        assert_int_equal(got.dirty, -ESTALE);
        assert_int_equal(got.warmth, WARMTH_NONE);
        assert_non_null(strstr(got.error.text, "nbdcachectl recover --force vm"));
    }
}

TEST(a_disk_that_may_not_have_the_dirty_data_keeps_no_clean_blocks)
{
    uint64_t seed = 2;
    for (unsigned i = 0; i < 6000; i++) {
        struct outcome got = judge(random_events(&seed));
        assert_true(got.dirty == 0 || got.warmth == WARMTH_NONE);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(each_event_has_its_outcome),
        cmocka_unit_test(nothing_excuses_a_disk_that_is_known_to_differ),
        cmocka_unit_test(a_disk_that_may_not_have_the_dirty_data_keeps_no_clean_blocks),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
