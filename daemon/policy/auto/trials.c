/*
 * What needs no cache to work out is counted for every request, since a sample would miss the few
 * hottest places. The rest comes from miniatures, which see whole regions so that runs stay runs.
 */
#include "policy/auto/trials.h"

#include <Judy.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "common/memory.h"
#include "common/random.h"

#define REGION_BYTES (256 * KIB)
#define FIRST_ROOM 512U
#define JOURNAL_BYTES_PER_BLOCK 24
/* Costs fade only down to so many requests, and not in an epoch with few beside those. */
#define EVIDENCE_MIN 2000
#define FULL_EPOCH_SHARE 8

const unsigned knob_options[KNOBS] = {WRITE_OPTIONS, ADMISSION_OPTIONS, 2, 3, READAHEAD_OPTIONS};

struct mini_rules trials_rules(const struct trials *trials, enum knob knob, unsigned option)
{
    static const uint32_t bypass_bytes[WRITE_OPTIONS] = {0,         4 * MIB,  4 * MIB,  MIB,
                                                         256 * KIB, 64 * KIB, 16 * KIB, 1};
    static const enum admission admissions[ADMISSION_OPTIONS] = {
        ADMISSION_AT_ONCE, ADMISSION_AT_ONCE, ADMISSION_RANDOM, ADMISSION_SECOND_USE,
        ADMISSION_NEVER};
    static const struct {
        uint32_t ahead_kib, around_kib;
    } readaheads[READAHEAD_OPTIONS] = {{0, 0},    {0, 64},    {0, 256},   {32, 0},
                                       {32, 128}, {96, 0},    {96, 256},  {128, 512},
                                       {256, 0},  {256, 256}, {512, 1024}};
    static const double sizes[] = {[SIZE_SAME] = 1, [SIZE_HALF] = 0.5, [SIZE_TWICE] = 2};
    struct mini_rules rules = trials->scale.rules;
    unsigned choices[KNOBS];
    memcpy(choices, trials->choices, sizeof(choices));
    choices[knob] = option;
    rules.io_policy.admission = admissions[choices[KNOB_ADMISSION]];
    if (choices[KNOB_ADMISSION] == ADMIT_ALL)
        rules.io_policy.flood_bytes = 0;
    rules.io_policy.bypass_bytes = bypass_bytes[choices[KNOB_WRITES]];
    rules.io_policy.bypass_is_gentle = choices[KNOB_WRITES] == WRITES_GENTLY_AROUND;
    rules.io_policy.readahead_bytes = readaheads[choices[KNOB_READAHEAD]].ahead_kib * KIB;
    rules.io_policy.around_bytes = readaheads[choices[KNOB_READAHEAD]].around_kib * KIB;
    rules.eviction = choices[KNOB_EVICTION] ? EVICTION_S3FIFO : EVICTION_LRU;
    rules.size *= sizes[choices[KNOB_SIZE]];
    return rules;
}

struct trials *trials_new(void)
{
    struct trials *trials = must_calloc(1, sizeof(*trials));
    trials->choices[KNOB_ADMISSION] = ADMIT_ALL_BUT_FLOODS;
    return trials;
}

void trials_free(struct trials *trials)
{
    if (!trials)
        return;
    JudyLFreeArray(&trials->ids, PJE0);
    for (size_t i = 0; i < MINIATURES; i++)
        free(trials->miniatures[i].blocks);
    free(trials->recency.blocks);
    free(trials->numbers);
    free(trials);
}

static bool is_sampled(const struct trials *trials, uint64_t offset)
{
    return hash_u64(offset / REGION_BYTES + 1) <= UINT64_MAX >> trials->shift;
}

static void grow(struct miniature *mini, size_t room, size_t new_room)
{
    mini->blocks = must_realloc(mini->blocks, new_room + 1, sizeof(*mini->blocks));
    memset(mini->blocks + room + 1, 0, (new_room - room) * sizeof(*mini->blocks));
}

static void release(struct trials *trials, mini_id id)
{
    JudyLDel(&trials->ids, trials->numbers[id], PJE0);
    miniature_move(&trials->recency, id, MINI_SMALL);
    for (size_t i = 0; i < MINIATURES; i++)
        miniature_forget(&trials->miniatures[i], id);
}

/*
 * Frees some ids. It grows while it may, and then halves the sample. Once the sample reaches back
 * far enough, it drops the oldest block instead.
 */
static void make_room(struct trials *trials)
{
    struct miniature *recency = &trials->recency;
    if (trials->room < trials->scale.most_blocks) {
        size_t room = min_u64(max_u64(2 * trials->room, FIRST_ROOM), trials->scale.most_blocks);
        trials->numbers = must_realloc(trials->numbers, room + 1, sizeof(*trials->numbers));
        for (size_t i = 0; i < MINIATURES; i++)
            grow(&trials->miniatures[i], trials->room, room);
        grow(recency, trials->room, room);
        while (trials->room < room)
            miniature_move(recency, (mini_id)++trials->room, MINI_SMALL);
    } else if (ldexp(1, -(int)trials->shift) > trials->scale.least_rate) {
        trials->shift++;
        for (size_t id = 1; id <= trials->room; id++)
            if (recency->blocks[id].queue == MINI_MAIN &&
                !is_sampled(trials, trials->numbers[id] * trials->scale.rules.block_bytes))
                release(trials, (mini_id)id);
        for (size_t i = 0; i < MINIATURES; i++)
            trials->miniatures[i].dirty /= 2;
    } else {
        release(trials, recency->queues[MINI_MAIN].oldest);
    }
}

static mini_id find_id(const struct trials *trials, uint64_t number)
{
    const Word_t *place = (const Word_t *)JudyLGet(trials->ids, number, PJE0);
    return place ? (mini_id)*place : 0;
}

static mini_id take_id(struct trials *trials, uint64_t number)
{
    void **place = JudyLIns(&trials->ids, number, PJE0);
    if (place == PPJERR)
        out_of_memory();
    Word_t *id = (Word_t *)place;
    *id = *id ?: trials->recency.queues[MINI_SMALL].oldest;
    trials->numbers[*id] = number;
    miniature_move(&trials->recency, (mini_id)*id, MINI_MAIN);
    return (mini_id)*id;
}

static void add_evidence(struct evidence *evidence, double amount)
{
    evidence->requests += amount;
    evidence->in_epoch += amount;
    evidence->since_plan += amount;
}

static struct cost pass_to_disk(uint64_t *head, const struct sample *sample)
{
    double seeks = *head == sample->offset ? 0 : sample->is_write ? WRITE_SEEK_SHARE : 1;
    *head = sample->offset + sample->length;
    return cost_awaited((struct disk_work){seeks, (double)sample->length / KIB});
}

static struct miss_tally *tally_of(struct trials *trials, const struct sample *sample)
{
    return &trials->tallies[sample->pattern.run_bytes > sample->length];
}

static void observe_miss(struct trials *trials, const struct sample *sample)
{
    struct miss_tally *tally = tally_of(trials, sample);
    add_evidence(&trials->misses, 1);
    tally->requests++;
    tally->kib += (double)sample->length / KIB;
    memset(trials->write_heads, 0, sizeof(trials->write_heads));
    for (unsigned option = 0; option < READAHEAD_OPTIONS; option++) {
        struct mini_rules rules = trials_rules(trials, KNOB_READAHEAD, option);
        struct cost cost =
            reader_miss(&trials->readers[option], &rules.io_policy, trials->scale.speed, sample);
        cost_add(&trials->costs[KNOB_READAHEAD][option], cost, 1);
        if (option == trials->choices[KNOB_READAHEAD])
            cost_add(&tally->cost, cost, 1);
        if (option == 0)
            cost_add(&tally->plain, cost, 1);
    }
}

/* The other knobs' trials have the write option that is set. */
static void charge_writes(struct trials *trials, unsigned option, struct cost cost)
{
    cost_add(&trials->costs[KNOB_WRITES][option], cost, 1);
    if (option == 0)
        cost_add(&trials->plain, cost, 1);
    for (enum knob knob = KNOB_ADMISSION;
         knob <= KNOB_SIZE && option == trials->choices[KNOB_WRITES]; knob++)
        for (unsigned other = 0; other < knob_options[knob]; other++)
            cost_add(&trials->costs[knob][other], cost, 1);
}

/* A flush after a write-around waits for the disk to turn, which costs as much as a seek. */
static void observe_flush(struct trials *trials)
{
    struct cost turn = cost_awaited((struct disk_work){.seeks = 1});
    cost_add(&trials->uncached, turn, trials->uncached_is_unflushed);
    trials->uncached_is_unflushed = false;
    for (unsigned option = 0; option < WRITE_OPTIONS; option++) {
        if (trials->is_unflushed[option])
            charge_writes(trials, option, turn);
        trials->is_unflushed[option] = false;
    }
}

static void observe_write(struct trials *trials, const struct sample *sample, uint64_t blocks)
{
    add_evidence(&trials->written, (double)sample->length / MIB);
    for (unsigned option = 0; option < WRITE_OPTIONS; option++) {
        struct mini_rules rules = trials_rules(trials, KNOB_WRITES, option);
        struct cost cost = {.ssd_bytes =
                                (double)(blocks * (rules.block_bytes + JOURNAL_BYTES_PER_BLOCK))};
        if (io_policy_bypass(&rules.io_policy, sample->pattern))
            cost = pass_to_disk(&trials->write_heads[option], sample);
        /* The engine sees to it that such a write takes no longer than a cached one. */
        if (rules.io_policy.bypass_is_gentle)
            cost.waited = (struct disk_work){0};
        charge_writes(trials, option, cost);
        trials->is_unflushed[option] |= cost.disk.kib > 0;
        for (unsigned i = 0;
             i < READAHEAD_OPTIONS && cost.disk.kib > 0 && option == trials->choices[KNOB_WRITES];
             i++)
            trials->readers[i].head = 0;
    }
}

/* What a miss of that length has cost lately. Only a read's first piece pays for its seek. */
static struct cost usual_miss(const struct miss_tally *tally, struct cost sum, bool is_first,
                              double kib)
{
    double seeks = is_first / (tally->requests + 1), share = kib / (tally->kib + 1);
    return (struct cost){.waited = {seeks * (sum.waited.seeks + 1), share * (sum.waited.kib + 1)},
                         .disk = {seeks * (sum.disk.seeks + 1), share * (sum.disk.kib + 1)}};
}

static void play(struct miniature *mini, struct mini_rules rules,
                 const struct mini_request *request, double weight, struct cost *sum)
{
    rules.size /= weight;
    cost_add(sum,
             (request->sample->is_write ? miniature_write : miniature_read)(mini, &rules, request),
             weight);
}

static void play_plain(struct trials *trials, const struct mini_request *request, double weight)
{
    struct miniature *mini = &trials->miniatures[MINIATURES - 1];
    struct mini_rules rules = trials->scale.rules;
    uint64_t evictions = mini->evictions;
    rules.io_policy = (struct io_policy){0};
    rules.eviction = EVICTION_LRU;
    play(mini, rules, request, weight, &trials->plain);
    trials->plain_turnovers += (double)(mini->evictions - evictions) * weight / fmax(rules.size, 1);
}

static void observe_blocks(struct trials *trials, const struct sample *sample, uint64_t first,
                           unsigned count)
{
    while (trials->recency.queues[MINI_SMALL].count < count)
        make_room(trials);
    const struct miss_tally *tally = tally_of(trials, sample);
    struct mini_request request = {sample, .before = find_id(trials, first - 1),
                                   .after = find_id(trials, first + count), .count = count};
    double kib = (double)count * trials->scale.rules.block_bytes / KIB,
           weight = ldexp(1, (int)trials->shift);
    /* A read that spans regions is one request, which its first piece pays for. */
    bool is_first = first <= sample->offset / trials->scale.rules.block_bytes + 1;
    request.miss = usual_miss(tally, tally->cost, is_first, kib);
    for (unsigned i = 0; i < count; i++)
        request.ids[i] = take_id(trials, first + i);
    struct miniature *mini = trials->miniatures;
    for (enum knob knob = 0; knob <= KNOB_SIZE; knob++)
        for (unsigned option = 0; option < knob_options[knob]; option++)
            play(mini++, trials_rules(trials, knob, option), &request, weight,
                 &trials->costs[knob][option]);
    request.miss = usual_miss(tally, tally->plain, is_first, kib);
    play_plain(trials, &request, weight);
}

void trials_observe(struct trials *trials, const struct sample *sample)
{
    uint32_t block_bytes = trials->scale.rules.block_bytes;
    uint64_t first = sample->offset / block_bytes, region_blocks = REGION_BYTES / block_bytes;
    uint64_t end = div_round_up(sample->offset + sample->length, block_bytes);
    add_evidence(&trials->all, 1);
    if (sample->follows_flush)
        observe_flush(trials);
    trials->uncached_is_unflushed |= sample->is_write;
    cost_add(&trials->uncached, pass_to_disk(&trials->uncached_head, sample), 1);
    if (sample->is_write)
        observe_write(trials, sample, end - first);
    else if (!sample->is_cached)
        observe_miss(trials, sample);
    if (!sample->is_write &&
        pattern_resumes_block(sample->pattern, sample->offset, sample->length, block_bytes))
        first++;
    for (uint64_t next; first < end; first = next) {
        next = min_u64(round_up(first + 1, region_blocks), end);
        if (is_sampled(trials, first * block_bytes))
            observe_blocks(trials, sample, first, (unsigned)(next - first));
    }
}

static double fade(struct evidence *evidence, double history)
{
    double factor = 1;
    if (evidence->requests > EVIDENCE_MIN)
        factor =
            fmax(pow(history, fmin(1, FULL_EPOCH_SHARE * evidence->in_epoch / evidence->requests)),
                 EVIDENCE_MIN / evidence->requests);
    evidence->requests *= factor;
    evidence->in_epoch = 0;
    return factor;
}

void trials_age(struct trials *trials, uint64_t elapsed_ns)
{
    double lost = 1 - exp2(-(double)elapsed_ns / NS_PER_DAY);
    work_add(&trials->earlier_uncached, trials->earlier_uncached, -lost);
    for (size_t size = 0; size < ARRAY_LENGTH(trials->earlier); size++)
        work_add(&trials->earlier[size], trials->earlier[size], -lost);
}

void trials_end_epoch(struct trials *trials, double history)
{
    double factor = fade(&trials->all, history), miss_factor = fade(&trials->misses, history);
    trials->written.requests *= factor;
    work_add(&trials->earlier_uncached, trials->uncached.disk, 1 - factor);
    for (size_t size = 0; size < ARRAY_LENGTH(trials->earlier); size++)
        work_add(&trials->earlier[size], trials->costs[KNOB_SIZE][size].disk, 1 - factor);
    cost_fade(&trials->uncached, factor);
    cost_fade(&trials->plain, factor);
    for (enum knob knob = 0; knob < KNOBS; knob++)
        for (unsigned option = 0; option < knob_options[knob]; option++)
            cost_fade(&trials->costs[knob][option], knob == KNOB_READAHEAD ? miss_factor : factor);
    for (size_t i = 0; i < ARRAY_LENGTH(trials->tallies); i++) {
        cost_fade(&trials->tallies[i].cost, miss_factor);
        cost_fade(&trials->tallies[i].plain, miss_factor);
        trials->tallies[i].requests *= miss_factor;
        trials->tallies[i].kib *= miss_factor;
    }
}
