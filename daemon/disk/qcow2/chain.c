#include "disk/qcow2/chain.h"

#include <errno.h>
#include <inttypes.h>
#include <xxhash.h>

#include "common/clock.h"
#include "disk/evidence/file_state.h"
#include "disk/evidence/identity.h"
#include "disk/qcow2/tools.h"

/* A chain that is longer than this runs in a circle. */
#define CHAIN_FILES_MAX 256U

static const json_t *details_of(const json_t *facts)
{
    return json_object_get(json_object_get(facts, "format-specific"), "data");
}

static const char *obstacle(const json_t *facts)
{
    const char *below = json_text_at(facts, "full-backing-filename");
    if (json_is_true(json_object_get(facts, "encrypted")))
        return "is encrypted";
    if (json_object_get(details_of(facts), "data-file"))
        return "keeps its data in another file";
    if (json_object_get(facts, "backing-filename") && below[0] != '/')
        return "has a backing file that is not a local file";
    return NULL;
}

/* qemu's JSON spoils bytes that are not UTF-8, so the folder is taken from our own path. */
static char *path_below(const json_t *facts, const char *path)
{
    const char *name = json_text_at(facts, "backing-filename"), *slash = strrchr(path, '/');
    int folder_length = name[0] == '/' || !slash ? 0 : (int)(slash + 1 - path);
    return must_format("%.*s%s", folder_length, path, name);
}

/* Gives the facts about the next file, or NULL with `result` set at the end or on an error. */
static json_t *descend(struct chain *chain, const json_t *facts, const char *path,
                       uint64_t patience_ns, int *result, struct error *error)
{
    const char *below = json_text_at(facts, "full-backing-filename");
    if (obstacle(facts))
        *result = error_set(error, -ENOTSUP,
                            "%s %s, so the cache cannot open it as qcow2. Export it with qemu-nbd, "
                            "and give that URI as the backing",
                            path, obstacle(facts));
    else if (below[0] && chain->count == CHAIN_FILES_MAX)
        *result = error_set(error, -ELOOP, "the backing chain of %s does not end", path);
    if (*result < 0 || !below[0])
        return NULL;
    chain->paths = must_realloc(chain->paths, chain->count + 1, sizeof(*chain->paths));
    below = chain->paths[chain->count++] = path_below(facts, path);
    json_t *next =
        qemu_describe(below, json_string_value(json_object_get(facts, "backing-filename-format")),
                      patience_ns, error);
    *result = next ? 0 : -EIO;
    return next;
}

int chain_find(struct chain *chain, const char *image, bool read_only, uint64_t patience_ns,
               struct error *error)
{
    json_t *facts = qemu_describe(image, "qcow2", patience_ns, error);
    int result = facts ? 0 : -EIO;
    *chain = (struct chain){.has_bitmaps = json_object_get(details_of(facts), "bitmaps") != NULL};
    if (!read_only && json_is_true(json_object_get(details_of(facts), "corrupt")))
        result = error_set(
            error, -EUCLEAN,
            "%s is marked as corrupt. Copy it, and run 'qemu-img check -r all' on it", image);
    while (facts) {
        const char *path = chain->count ? chain->paths[chain->count - 1] : image;
        json_t *next = result < 0 ? NULL : descend(chain, facts, path, patience_ns, &result, error);
        json_decref(facts);
        facts = next;
    }
    return result;
}

int chain_look(const struct chain *chain, struct chain_state *state, struct error *error)
{
    *state = (struct chain_state){0};
    for (size_t i = 0; i < chain->count; i++) {
        struct file file;
        char identity[DISK_MARK_MAX + 1];
        int result = file_open(&file, chain->paths[i], FILE_READ_ONLY | FILE_NO_DIRECT, error);
        if (result < 0)
            return result;
        struct file_state own = state_of_file(&file);
        identify_file(&file, chain->paths[i], identity);
        /* A block device has no times, so it may have changed at any time until now. */
        if (file.is_block_device)
            own.changed_ns = wall_clock_ns();
        file_close(&file);
        char *text =
            must_format("%s %" PRIu64 " %" PRIu64, identity, own.size_bytes, own.modified_ns);
        state->digest = XXH3_64bits_withSeed(text, strlen(text), state->digest);
        state->changed_ns = max_u64(state->changed_ns, own.changed_ns);
        free(text);
    }
    return 0;
}

void chain_free(struct chain *chain)
{
    for (size_t i = 0; i < chain->count; i++)
        free(chain->paths[i]);
    free(chain->paths);
    *chain = (struct chain){0};
}
