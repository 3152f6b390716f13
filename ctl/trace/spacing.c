#include "trace/spacing.h"

#include <stdlib.h>

#include "common/memory.h"

struct waiting {
    struct list link;
    struct trace_request request;
};

void spacing_destroy(struct spacing *spacing)
{
    for (size_t i = 0; i < spacing->volume_count; i++)
        for (struct list *node; (node = list_pop(&spacing->volumes[i].waiting));)
            free(CONTAINER_OF(node, struct waiting, link));
}

static void put_off(struct spacing *spacing, const struct trace_request *request)
{
    struct waiting *waiting = must_calloc(1, sizeof(*waiting));
    uint64_t *free_ns = &spacing->volumes[request->volume].free_ns;
    if (request->volume == spacing->volume_count)
        list_init(&spacing->volumes[spacing->volume_count++].waiting);
    waiting->request = *request;
    waiting->request.time_ns = max_u64(request->time_ns, *free_ns);
    *free_ns = min_u64(waiting->request.time_ns + spacing->least_ns, INT64_MAX / 2);
    list_append(&spacing->volumes[request->volume].waiting, &waiting->link);
}

static struct waiting *earliest(struct spacing *spacing)
{
    struct waiting *first = NULL;
    for (size_t i = 0; i < spacing->volume_count; i++) {
        if (list_is_empty(&spacing->volumes[i].waiting))
            continue;
        struct waiting *own = CONTAINER_OF(spacing->volumes[i].waiting.next, struct waiting, link);
        if (!first || own->request.time_ns < first->request.time_ns)
            first = own;
    }
    return first;
}

int spacing_next(struct spacing *spacing, struct trace *trace, struct trace_request *request,
                 struct error *error)
{
    if (spacing->least_ns == 0)
        return trace_next(trace, request, error);
    struct waiting *first = earliest(spacing);
    /* A row that is still unread can come no sooner than the last one that was read. */
    while (!spacing->has_read_all && (!first || first->request.time_ns > trace->clock.now_ns)) {
        int result = trace_next(trace, request, error);
        if (result < 0)
            return result;
        spacing->has_read_all = result == 0;
        if (result > 0)
            put_off(spacing, request);
        first = earliest(spacing);
    }
    if (!first)
        return 0;
    *request = first->request;
    list_remove(&first->link);
    free(first);
    return 1;
}
