#include "control/describe_recovery.h"

#include "common/json.h"
#include "common/units.h"

static void put_summary(json_t *outcome, char *summary)
{
    json_put_text(outcome, "summary", summary);
    free(summary);
}

static void describe_discard(json_t *outcome, const struct recovery *recovery)
{
    const struct client_config *config = &recovery->binding.config;
    uint64_t bytes = recovery->dirty_bytes_before - recovery->dirty_bytes_after;
    struct short_text size = size_text(bytes);
    json_put_count(outcome, "discarded_bytes", bytes);
    if (recovery->result == 0)
        put_summary(outcome,
                    must_format("%s: discarded %s; %s counts as complete from now on", config->name,
                                recovery->had_client ? size.text : "what its lost cache held",
                                config->backing));
}

static void describe_write_back(json_t *outcome, const struct recovery *recovery)
{
    const struct client_config *config = &recovery->binding.config;
    uint64_t bytes = recovery->dirty_bytes_before - recovery->dirty_bytes_after;
    json_put_count(outcome, "written_bytes", bytes);
    json_put_count(outcome, "dirty_bytes", recovery->dirty_bytes_after);
    if (bytes || recovery->result == 0)
        put_summary(outcome, must_format("%s: wrote %s back to %s", config->name,
                                         size_text(bytes).text, config->backing));
}

json_t *describe_recovery(const struct recovery *recovery)
{
    json_t *outcome = json_object();
    json_put_text(outcome, "name", recovery->binding.config.name);
    (recovery->discards ? describe_discard : describe_write_back)(outcome, recovery);
    if (recovery->result < 0)
        json_put_text(outcome, "error", recovery->error.text);
    return outcome;
}
