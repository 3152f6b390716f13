/* Gathers the daemon's list of cached blocks, which comes in no order, into ranges by heat. */
#include <Judy.h>
#include <inttypes.h>
#include <stdio.h>

#include "access/daemon_call.h"
#include "cli/files.h"
#include "common/log.h"
#include "common/progress.h"
#include "common/units.h"
#include "engine/engine.h"
#include "hotset/hotset.h"

#define REGION_BLOCKS 64U
/* Within each class of heat the ranges go by address, to spare a hard disk most seeks. */
#define HEAT_CLASSES 8U

struct region {
    uint64_t number, blocks; /* a bit for each */
    unsigned age;            /* of its youngest */
};

struct export
{
    struct daemon_call call;
    struct progress progress;
    void *places; /* a JudyL map from a region's number to its index, from 1 */
    struct region *regions;
    size_t region_count, region_room;
    struct byte_range *ranges;
    size_t range_count;
    uint64_t listed_bytes, bytes;
};

static void add_block(struct export *export, uint64_t block, unsigned age)
{
    Word_t *place = (Word_t *)JudyLIns(&export->places, block / REGION_BLOCKS, PJE0);
    if (place == (Word_t *)PPJERR)
        out_of_memory();
    if (export->region_count == export->region_room) {
        export->region_room = 2 * export->region_room + 1;
        export->regions = must_realloc(export->regions, export->region_room, sizeof(struct region));
    }
    if (*place == 0) {
        export->regions[export->region_count] = (struct region){block / REGION_BLOCKS, 0, age};
        *place = ++export->region_count;
    }
    struct region *region = &export->regions[*place - 1];
    region->blocks |= UINT64_C(1) << block % REGION_BLOCKS;
    region->age = (unsigned)min_u64(region->age, age);
}

static bool take_rows(struct daemon_call *call, json_t *message)
{
    struct export *export = CONTAINER_OF(call, struct export, call);
    size_t index;
    json_t *row;
    json_array_foreach (json_object_get(message, "ranges"), index, row) {
        json_int_t offset, length;
        int age;
        if (json_unpack(row, "[IIi]", &offset, &length, &age) < 0)
            continue;
        for (json_int_t at = offset; at < offset + length; at += BLOCK_BYTES_MIN)
            add_block(export, (uint64_t)at / BLOCK_BYTES_MIN, (unsigned)age);
        export->listed_bytes += (uint64_t)length;
    }
    progress_show(&export->progress, export->listed_bytes, 0);
    return true;
}

static int by_number(const void *left, const void *right)
{
    const struct region *a = left, *b = right;
    return (a->number > b->number) - (a->number < b->number);
}

static int by_age(const void *left, const void *right)
{
    const struct region *a = left, *b = right;
    return a->age != b->age ? (a->age > b->age) - (a->age < b->age) : by_number(a, b);
}

static void append_block(struct export *export, uint64_t offset)
{
    struct byte_range *end = export->ranges + export->range_count;
    if (export->range_count && end[-1].offset + end[-1].length == offset)
        end[-1].length += BLOCK_BYTES_MIN;
    else if (export->range_count < WARM_RANGES_MAX)
        export->ranges[export->range_count++] = (struct byte_range){offset, BLOCK_BYTES_MIN};
    else
        return;
    export->bytes += BLOCK_BYTES_MIN;
}

static void make_ranges(struct export *export)
{
    struct region *regions = export->regions;
    size_t count = export->region_count, per_class = div_round_up(count, HEAT_CLASSES);
    export->ranges = must_calloc(WARM_RANGES_MAX, sizeof(*export->ranges));
    if (count)
        qsort(regions, count, sizeof(*regions), by_age);
    for (size_t first = 0; first < count; first += per_class)
        qsort(regions + first, min_u64(per_class, count - first), sizeof(*regions), by_number);
    for (size_t i = 0; i < count; i++)
        for (uint64_t blocks = regions[i].blocks; blocks; blocks &= blocks - 1)
            append_block(export,
                         (regions[i].number * REGION_BLOCKS + (unsigned)__builtin_ctzll(blocks)) *
                             BLOCK_BYTES_MIN);
}

/* A client's name has no character that JSON would have to escape. */
static void write_set(FILE *stream, const void *content)
{
    const struct export *export = content;
    fprintf(stream,
            "{\"hotset\": %d, \"client\": \"%s\", \"size_bytes\": %" PRIu64 ", \"ranges\": [",
            HOTSET_VERSION, export->call.client, json_count_at(export->call.result, "size_bytes"));
    for (size_t i = 0; i < export->range_count; i++)
        fprintf(stream, "%s\n[%" PRIu64 ", %" PRIu64 "]", i ? "," : "", export->ranges[i].offset,
                export->ranges[i].length);
    fputs("\n]}\n", stream);
}

int hotset_export(const struct arguments *arguments, struct error *error)
{
    const char *path = arguments->options[OPTION_OUTPUT];
    struct export export = {.call = {.request.verb = CONTROL_HOTSET,
                                     .client = first_word(arguments),
                                     .on_message = take_rows},
                            .progress = progress_begin("listing")};
    int result = call_daemon(arguments, &export.call, error);
    progress_end(&export.progress);
    if (result == 0) {
        make_ranges(&export);
        result = save_file(path, write_set, &export, error);
    }
    if (result == 0 && arguments->options[OPTION_JSON] && !is_standard_stream(path))
        printf("{\"ranges\": %zu, \"bytes\": %" PRIu64 "}\n", export.range_count, export.bytes);
    else if (result == 0)
        log_info("listed %s in %zu ranges", size_text(export.bytes).text, export.range_count);
    JudyLFreeArray(&export.places, PJE0);
    free(export.regions);
    free(export.ranges);
    json_decref(export.call.result);
    return result;
}
