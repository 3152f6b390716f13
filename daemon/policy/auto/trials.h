/*
 * Tries every option of every knob on one client's requests, each with the other knobs as they are
 * set. Options of one knob thus differ in nothing else, and their costs can be compared.
 */
#pragma once

#include "policy/auto/miniature.h"
#include "policy/auto/reader.h"

enum knob {
    KNOB_WRITES,
    KNOB_ADMISSION,
    KNOB_EVICTION,
    KNOB_SIZE, /* only to say what more or less would bring */
    KNOB_READAHEAD,
    KNOBS,
};

/* The first option of each knob is what plain write-back LRU does. */
#define WRITE_OPTIONS 7U
#define WRITES_RO (WRITE_OPTIONS - 1)
#define READAHEAD_OPTIONS 8U
#define OPTIONS_MAX 8U
#define MINIATURES (WRITE_OPTIONS + ADMISSION_COUNT + 2 + 3)

enum size_option {
    SIZE_SAME,
    SIZE_HALF,
    SIZE_TWICE,
};

extern const unsigned knob_options[KNOBS];

struct trial_scale {
    struct mini_rules rules; /* with the size in real blocks */
    size_t most_blocks;
    double least_rate;
};

/* How many requests the costs stand for. */
struct evidence {
    double requests, in_epoch, since_plan;
};

struct trials {
    unsigned choices[KNOBS];
    struct trial_scale scale;

    struct cost costs[KNOBS][OPTIONS_MAX], uncached;
    struct evidence all, misses, written; /* the last in MiB */
    struct miss_tally {
        struct cost cost;
        double requests, kib;
    } tallies[2]; /* of lone reads and of streams, with the read-ahead that is set */
    uint64_t write_heads[WRITE_OPTIONS], uncached_head;
    bool is_unflushed[WRITE_OPTIONS], uncached_is_unflushed;
    struct reader readers[READAHEAD_OPTIONS];

    /* The sample: the regions whose hash has `shift` leading zeroes. */
    unsigned shift;
    void *ids;
    uint64_t *numbers;
    size_t room;
    struct miniature recency; /* ids in use are in its main queue, and free ones in its small */
    struct miniature miniatures[MINIATURES];
};

struct trials *trials_new(void);
void trials_free(struct trials *trials);
void trials_observe(struct trials *trials, const struct sample *sample);
void trials_end_epoch(struct trials *trials, double history);
/* The rules with one knob turned to that option. */
struct mini_rules trials_rules(const struct trials *trials, enum knob knob, unsigned option);
