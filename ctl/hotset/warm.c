/* Hands a hot set to the daemon, which loads it from the client's disk. */
#include <errno.h>
#include <stdio.h>

#include "access/daemon_call.h"
#include "cli/files.h"
#include "cli/output.h"
#include "common/log.h"
#include "common/progress.h"
#include "common/units.h"
#include "engine/engine.h"
#include "hotset/hotset.h"

#define HOTSET_BYTES_MAX (64 * MIB)

struct warming {
    struct daemon_call call;
    struct progress progress;
    uint64_t bytes;
};

static int check_set(const json_t *set, const char *path, uint64_t *bytes, struct error *error)
{
    const json_t *pairs = json_object_get(set, "ranges");
    struct byte_range range;
    if (json_count_at(set, "hotset") != HOTSET_VERSION || !json_is_array(pairs))
        return error_set(error, -EINVAL,
                         "%s is not a hot set; 'nbdcachectl hotset CLIENT' writes one", path);
    if (json_array_size(pairs) > WARM_RANGES_MAX)
        return error_set(error, -EINVAL, "%s has more than %u ranges", path, WARM_RANGES_MAX);
    for (size_t i = 0; i < json_array_size(pairs); i++) {
        if (!control_unpack_range(json_array_get(pairs, i), &range))
            return error_set(error, -EINVAL, "%s: range %zu is not [OFFSET, LENGTH] in bytes", path,
                             i + 1);
        *bytes += range.length;
    }
    return 0;
}

static bool show_warming(struct daemon_call *call, json_t *message)
{
    struct warming *warming = CONTAINER_OF(call, struct warming, call);
    uint64_t left = json_count_at(json_object_get(message, "progress"), "warming_bytes");
    progress_show(&warming->progress, warming->bytes - min_u64(left, warming->bytes),
                  warming->bytes);
    return true;
}

static int send_ranges(const struct arguments *arguments, struct warming *warming,
                       const json_t *pairs, struct error *error)
{
    struct control_request *request = &warming->call.request;
    size_t sent = 0, count = json_array_size(pairs);
    int result;
    do {
        request->continues = sent > 0;
        request->range_count = min_u64(count - sent, CONTROL_RANGES_MAX);
        for (size_t i = 0; i < request->range_count; i++)
            control_unpack_range(json_array_get(pairs, sent++), &request->ranges[i]);
        request->waits = sent == count && arguments->options[OPTION_WAIT];
        json_decref(warming->call.result);
        warming->call.result = NULL;
        result = call_daemon(arguments, &warming->call, error);
    } while (result == 0 && sent < count);
    progress_end(&warming->progress);
    return result;
}

int hotset_warm(const struct arguments *arguments, struct error *error)
{
    const char *path = arguments->options[OPTION_WARM];
    struct warming warming = {.call = {.request.verb = CONTROL_WARM,
                                       .client = first_word(arguments),
                                       .on_message = show_warming},
                              .progress = progress_begin("warming")};
    json_t *set = load_json(path, HOTSET_BYTES_MAX, error);
    int result = set ? check_set(set, path, &warming.bytes, error) : -EINVAL;
    if (result == 0)
        result = send_ranges(arguments, &warming, json_object_get(set, "ranges"), error);
    if (result == 0 && arguments->options[OPTION_JSON])
        print_json(warming.call.result);
    else if (result == 0 && arguments->options[OPTION_WAIT])
        printf("the set has %s, and the cache now holds %s of %s\n", size_text(warming.bytes).text,
               size_text(json_count_at(warming.call.result, "used_bytes")).text,
               warming.call.client);
    else if (result == 0)
        printf("loading %s in the background; 'nbdcachectl status' shows what is left\n",
               size_text(warming.bytes).text);
    json_decref(warming.call.result);
    json_decref(set);
    return result;
}
