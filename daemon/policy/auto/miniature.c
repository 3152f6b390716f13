#include "policy/auto/miniature.h"

#define SMALL_SHARE 10
#define USES_MAX 3
#define USES_TO_PROMOTE 2
/* The cleaner seeks in order of address, and no guest waits for it. */
#define CLEANER_SEEK_SHARE 0.75

void miniature_move(struct miniature *mini, mini_id id, enum mini_queue queue)
{
    struct mini_block *block = &mini->blocks[id];
    struct mini_list *from = &mini->queues[block->queue], *to = &mini->queues[queue];
    if (block->queue != MINI_ABSENT) {
        *(block->older ? &mini->blocks[block->older].newer : &from->oldest) = block->newer;
        *(block->newer ? &mini->blocks[block->newer].older : &from->newest) = block->older;
        from->count--;
    }
    block->queue = queue;
    if (queue == MINI_ABSENT) {
        block->dirty = 0;
        return;
    }
    block->older = to->newest;
    block->newer = 0;
    *(to->newest ? &mini->blocks[to->newest].newer : &to->oldest) = id;
    to->newest = id;
    to->count++;
}

void miniature_forget(struct miniature *mini, mini_id id)
{
    miniature_move(mini, id, MINI_ABSENT);
    mini->blocks[id] = (struct mini_block){0};
}

static uint16_t count_on(uint16_t *count)
{
    *count = (uint16_t)(*count + 1) ?: 1;
    return *count;
}

static bool take_recent(uint16_t *mark, uint16_t count, double size)
{
    bool is_recent = *mark && (uint16_t)(count - *mark) < size;
    *mark = 0;
    return is_recent;
}

static void evict(struct miniature *mini, const struct mini_rules *rules)
{
    const struct mini_list *small = &mini->queues[MINI_SMALL], *large = &mini->queues[MINI_MAIN];
    bool is_lru = rules->eviction != EVICTION_S3FIFO;
    while (small->count + large->count > rules->size) {
        bool from_small =
            small->count && (is_lru || !large->count || small->count >= rules->size / SMALL_SHARE);
        mini_id id = from_small ? small->oldest : large->oldest;
        struct mini_block *block = &mini->blocks[id];
        bool stays = !is_lru && block->uses >= (from_small ? USES_TO_PROMOTE : 1);
        block->uses = from_small || !stays ? 0 : block->uses - 1;
        if (from_small && !stays)
            block->ghost = count_on(&mini->ghosts);
        miniature_move(mini, id, stays ? MINI_MAIN : MINI_ABSENT);
        mini->evictions += !stays;
    }
}

static void use(struct miniature *mini, const struct mini_rules *rules, mini_id id)
{
    struct mini_block *block = &mini->blocks[id];
    if (rules->eviction != EVICTION_S3FIFO) {
        block->uses = block->queue != MINI_ABSENT;
        miniature_move(mini, id, MINI_MAIN);
    } else if (block->queue == MINI_ABSENT) {
        miniature_move(mini, id,
                       take_recent(&block->ghost, mini->ghosts, rules->size) ? MINI_MAIN
                                                                             : MINI_SMALL);
    } else {
        block->uses += block->uses < USES_MAX;
    }
}

static bool would_evict_reused(const struct miniature *mini, const struct mini_rules *rules,
                               unsigned count)
{
    const struct mini_list *large = &mini->queues[MINI_MAIN];
    return rules->eviction != EVICTION_S3FIFO && !mini->queues[MINI_SMALL].count && large->count &&
           large->count + count > rules->size && mini->blocks[large->oldest].uses;
}

struct cost miniature_read(struct miniature *mini, const struct mini_rules *rules,
                           const struct mini_request *request)
{
    struct pattern pattern = request->sample->pattern;
    bool admits_all = io_policy_admit_at_once(&rules->io_policy, pattern) &&
                      !(io_policy_is_flood(&rules->io_policy, pattern) &&
                        would_evict_reused(mini, rules, request->count));
    unsigned missed = 0, stored = 0;
    for (unsigned i = 0; i < request->count; i++) {
        struct mini_block *block = &mini->blocks[request->ids[i]];
        bool is_cached = block->queue != MINI_ABSENT;
        missed += !is_cached;
        if (!is_cached && rules->io_policy.admission == ADMISSION_NEVER)
            continue;
        if (!is_cached && !admits_all && !take_recent(&block->seen, mini->seen, rules->size)) {
            block->seen = count_on(&mini->seen);
            continue;
        }
        stored += !is_cached;
        use(mini, rules, request->ids[i]);
    }
    evict(mini, rules);
    double share = (double)missed / request->count;
    const struct cost *miss = &request->miss;
    return (struct cost){.waited = {(missed > 0) * miss->waited.seeks, share * miss->waited.kib},
                         .disk = {(missed > 0) * miss->disk.seeks, share * miss->disk.kib},
                         .ssd_bytes = (double)stored * rules->block_bytes};
}

static bool is_dirty(const struct miniature *mini, mini_id id)
{
    return id && mini->passes && mini->blocks[id].dirty == mini->passes;
}

/* A block pays for its write-back when it becomes dirty, and for a seek unless it joins a run. */
struct cost miniature_write(struct miniature *mini, const struct mini_rules *rules,
                            const struct mini_request *request)
{
    const struct sample *sample = request->sample;
    if (io_policy_bypass(&rules->io_policy, sample->pattern)) {
        for (unsigned i = 0; i < request->count; i++)
            miniature_move(mini, request->ids[i], MINI_ABSENT);
        return (struct cost){0};
    }
    if (!mini->passes || mini->dirty > rules->dirty_share * rules->size ||
        sample->time_ns - mini->pass_ns > rules->dirty_age_ns) {
        count_on(&mini->passes);
        mini->dirty = 0;
        mini->pass_ns = sample->time_ns;
    }
    bool follows_dirty = request->before ? is_dirty(mini, request->before)
                                         : sample->pattern.run_bytes > sample->length;
    int runs = 0, blocks = 0;
    for (unsigned i = 0; i < request->count; i++, follows_dirty = true) {
        mini_id id = request->ids[i],
                next = i + 1 < request->count ? request->ids[i + 1] : request->after;
        if (!is_dirty(mini, id)) {
            runs += 1 - follows_dirty - is_dirty(mini, next);
            blocks++;
        }
        use(mini, rules, id);
        mini->blocks[id].dirty = mini->passes;
    }
    mini->dirty += (unsigned)blocks;
    evict(mini, rules);
    return (struct cost){.disk = {runs * WRITE_SEEK_SHARE * CLEANER_SEEK_SHARE,
                                  (double)blocks * rules->block_bytes / KIB}};
}
