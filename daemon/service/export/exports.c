#include "service/export/exports.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "common/choices.h"
#include "control/plan_input.h"

void exports_init(struct exports *exports, struct runtime *runtime, struct epochs *epochs)
{
    *exports = (struct exports){.runtime = runtime, .epochs = epochs};
    list_init(&exports->list);
}

void exports_destroy(struct exports *exports)
{
    for (struct list *node; (node = list_pop(&exports->list));)
        free(export_of(node));
}

struct export *exports_add(struct exports *exports, const struct client_config *config)
{
    struct export *export = must_calloc(1, sizeof(*export));
    export_init(export, exports->runtime, config);
    lifecycle_init(export, exports->epochs, &exports->list);
    list_append(&exports->list, &export->link);
    runtime_wake(exports->runtime);
    return export;
}

void exports_add_unlisted(struct exports *exports, const char *name)
{
    struct client_config config = client_config_default(exports->runtime->config);
    snprintf(config.name, sizeof(config.name), "%s", name);
    export_set_goal(exports_add(exports, &config), GOAL_REMOVE);
}

struct export *exports_find(const struct exports *exports, const char *name)
{
    LIST_FOR_EACH (node, &exports->list)
        if (strcmp(export_of(node)->config.name, name) == 0)
            return export_of(node);
    return NULL;
}

void exports_describe_unknown(const struct exports *exports, const char *name, struct error *error)
{
    struct choices choices;
    choices_begin(&choices, name);
    LIST_FOR_EACH (node, &exports->list)
        choices_add(&choices, export_of(node)->config.name);
    choices_refuse_client(&choices, error);
}

uint64_t exports_advance(struct exports *exports, uint64_t now_ns)
{
    uint64_t due_ns = LOOP_NEVER;
    LIST_FOR_EACH_SAFE (node, &exports->list) {
        struct export *export = export_of(node);
        lifecycle_advance(export);
        consider_due(&due_ns, export->retry_ns, now_ns);
        consider_due(&due_ns, export->suspension.retry_ns, now_ns);
        consider_due(&due_ns, export->growth.due_ns, now_ns);
        consider_due(&due_ns, export->hold.due_ns, now_ns);
        if (export->disk.stage == STAGE_GONE) {
            exports->orphans_made += export_dirty_bytes(export) > 0;
            list_remove(node);
            free(export);
        }
    }
    return due_ns;
}

bool exports_are_settled(const struct exports *exports)
{
    LIST_FOR_EACH (node, &exports->list)
        if (!export_is_settled(export_of(node)))
            return false;
    return true;
}

void exports_reset_orphans(struct exports *exports)
{
    exports->orphans_made = 0;
}

void exports_fill_plan_input(void *context, struct plan_input *input)
{
    const struct exports *exports = context;
    LIST_FOR_EACH (node, &exports->list) {
        const struct export *export = export_of(node);
        if (!export->client)
            continue;
        struct planned_client *planned = &input->clients[input->count++];
        *planned = (struct planned_client){.serial = export->plan.serial,
                                           .settings = export->config.settings};
        plan_input_take_client(input, planned, export->client);
    }
}

void exports_apply_plans(void *context, const struct plan_input *input)
{
    const struct exports *exports = context;
    LIST_FOR_EACH (node, &exports->list) {
        struct export *export = export_of(node);
        for (size_t i = 0; i < input->count; i++)
            if (export->client && export->plan.serial == input->clients[i].serial)
                export_plan_apply(&export->plan, export->client, input, &input->clients[i],
                                  monotonic_ns() - exports->runtime->started_ns);
    }
}
