#include "disk/recovery.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

#include "common/units.h"

static struct client *find_client(const struct cache *cache, const char *name)
{
    return cache->engine ? engine_find_client(cache->engine, name) : NULL;
}

bool recovery_is_needed(const struct client *client)
{
    return client && (client_dirty_bytes(client) || record_is_in_use(client_record(client)));
}

void recovery_choose_disk(struct recovery *recovery, const struct config *config, const char *name,
                          const struct client_config *listed)
{
    struct client_config *chosen = &recovery->binding.config;
    const struct client *client = find_client(recovery->binding.cache, name);
    *chosen = listed ? *listed : client_config_default(config);
    snprintf(chosen->name, sizeof(chosen->name), "%s", name);
    if (client && !listed) {
        memcpy(chosen->backing, client_record(client)->locator, sizeof(chosen->backing));
        if (identity_format(client_record(client)->identity) == DISK_FORMAT_QCOW2)
            chosen->format = DISK_FORMAT_QCOW2;
    }
    chosen->read_only = false;
}

uint64_t recovery_dirty_bytes(const struct recovery *recovery)
{
    return client_dirty_bytes(find_client(recovery->binding.cache, recovery->binding.config.name));
}

int describe_failed_drain(const struct binding *binding, int result, struct error *error)
{
    const char *name = binding->config.name;
    const char *fault = binding->client ? binding_fault(binding) : NULL;
    struct short_text left = size_text(client_dirty_bytes(find_client(binding->cache, name)));
    if (fault)
        return error_set(error, result, "%s", fault);
    if (result == -EBADMSG && describe_lost_writes(find_client(binding->cache, name), error))
        return result;
    if (result == -EBADMSG)
        return error_set(error, result,
                         "%s of dirty data cannot be read from the cache; 'nbdcachectl status' "
                         "lists it, or 'nbdcachectl check' when the daemon is stopped. Overwrite "
                         "it, or give it up with 'nbdcachectl recover --discard %s'",
                         left.text, name);
    return error_set(error, result,
                     "cannot write back to %s: %s; %s of dirty data stays in the cache",
                     binding->config.backing, strerror(-result), left.text);
}

static void end(void *context, int result)
{
    struct recovery *recovery = context;
    if (result < 0 && recovery->result == 0)
        recovery->result = error_set(&recovery->error, result, "%s", recovery->binding.error.text);
    recovery->dirty_bytes_after = recovery_dirty_bytes(recovery);
    recovery->is_over = true;
    if (recovery->done)
        recovery->done(recovery);
}

static void drained(void *context, int result)
{
    struct recovery *recovery = context;
    if (result < 0)
        recovery->result = describe_failed_drain(&recovery->binding, result, &recovery->error);
    binding_close(&recovery->binding, end, recovery);
}

static void opened(void *context, int result)
{
    struct recovery *recovery = context;
    if (result < 0)
        end(recovery, result);
    else
        client_drain(recovery->binding.client, drained, recovery);
}

void recovery_begin(struct recovery *recovery, void (*done)(struct recovery *recovery))
{
    struct binding *binding = &recovery->binding;
    recovery->done = done;
    recovery->had_client = find_client(binding->cache, binding->config.name) != NULL;
    recovery->dirty_bytes_before = recovery_dirty_bytes(recovery);
    if (recovery->discards)
        binding_discard(binding, end, recovery);
    else
        binding_open(binding, opened, recovery);
}
