/*
 * Tries every option of every knob on one client's requests, each with the other knobs as they are
 * set. Options of one knob thus differ in nothing else, and their costs can be compared.
 * One more trial is plain write-back LRU, whatever the knobs say.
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
#define WRITE_OPTIONS 8U
#define WRITES_GENTLY_AROUND 1U /* those after it may make the guest wait */
#define WRITES_RO (WRITE_OPTIONS - 1)
#define READAHEAD_OPTIONS 11U
#define OPTIONS_MAX 11U

enum admission_option {
    ADMIT_ALL,
    ADMIT_ALL_BUT_FLOODS,
    ADMIT_RANDOM,
    ADMIT_SECOND_USE,
    ADMIT_NONE,
    ADMISSION_OPTIONS,
};

/* The last is the plain one. */
#define MINIATURES (WRITE_OPTIONS + ADMISSION_OPTIONS + 2 + 3 + 1)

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
    struct disk_speed speed;
};

/* How many requests the costs stand for. */
struct evidence {
    double requests, in_epoch, since_plan;
};

struct trials {
    unsigned choices[KNOBS];
    struct trial_scale scale;

    struct cost costs[KNOBS][OPTIONS_MAX], plain, uncached;
    /* What has faded from the sizes' costs and from `uncached`. Only advice on size uses it. */
    struct disk_work earlier[SIZE_TWICE + 1], earlier_uncached;
    struct evidence all, misses, written; /* the last in MiB */
    double plain_turnovers;               /* how often plain LRU has evicted all that it holds */
    /* Of lone reads and of streams: with the read-ahead that is set, and with none. */
    struct miss_tally {
        struct cost cost, plain;
        double requests, kib;
    } tallies[2];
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
/* Halves the earlier work in a day. */
void trials_age(struct trials *trials, uint64_t elapsed_ns);
/* The rules with one knob turned to that option. */
struct mini_rules trials_rules(const struct trials *trials, enum knob knob, unsigned option);
