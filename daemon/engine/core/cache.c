#include "engine/core/cache.h"

#include <inttypes.h>

#include "engine/core/wakeups.h"

void engine_count_error(struct engine *engine, unsigned member)
{
    struct member *device = &engine->info->members[member];
    if (++device->errors < engine->params.settings.error_limit || device->failed)
        return;
    log_error("cache device %s has had %" PRIu64 " errors and takes no new data; its dirty blocks "
              "are being written back; replace it",
              device->device->name, device->errors);
    device->failed = true;
    engine->wakeups->health_changed(engine);
}
