#include "service/start.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "common/log.h"
#include "common/notify.h"
#include "common/paths.h"
#include "disk/cache/cache_mount.h"
#include "service/service.h"

/* How long a disk that is slow to open may hold up readiness. */
#define START_PATIENCE_NS (2 * NS_PER_S)
#define DEVICE_POLL_NS (200 * NS_PER_MS)

static bool is_absent(const char *path)
{
    return access(path, F_OK) < 0 && errno == ENOENT;
}

static bool can_be_created(const struct device_config *device)
{
    char *directory = path_directory(device->path);
    bool is_node =
        strncmp(device->path, "/dev/", 5) == 0 && strncmp(device->path, "/dev/shm/", 9) != 0;
    bool can = device->size_bytes && !is_node && !is_absent(directory);
    free(directory);
    return can;
}

static const char *first_missing_device(const struct config *config, bool force_format)
{
    struct error ignored;
    for (unsigned i = 0; i < config->device_count; i++) {
        const struct device_config *device = &config->devices[i];
        if (cache_mount_check(config->state_dir, device->path, force_format, &ignored) < 0 ||
            (is_absent(device->path) && !can_be_created(device)))
            return device->path;
    }
    return NULL;
}

void start_await_devices(struct service *service, bool force_format)
{
    struct loop *loop = &service->runtime.real.loop;
    const char *missing, *logged = NULL;
    while (!service->runtime.is_stopping && monotonic_ns() < service->runtime.wait_until_ns &&
           (missing = first_missing_device(service->runtime.config, force_format))) {
        if (missing != logged)
            log_warning("waiting for cache device %s", missing);
        logged = missing;
        loop_schedule(loop, &service->timer, monotonic_ns() + DEVICE_POLL_NS);
        loop->turn(loop);
    }
}

/* With no disk to serve and none that is likely to come, running on would only hide the cause. */
static bool is_hopeless(const struct service *service)
{
    bool any = false;
    LIST_FOR_EACH (node, &service->exports.list) {
        const struct export *export = export_of(node);
        if (export->goal == GOAL_SERVE &&
            (!export->failure || export->failure == -ENOTCONN || export_is_online(export)))
            return false;
        any |= export->goal == GOAL_SERVE;
    }
    return any;
}

static bool expects_export(const struct service *service)
{
    LIST_FOR_EACH (node, &service->exports.list)
        if (export_is_expected(export_of(node)))
            return true;
    return false;
}

/* A VM may start the moment that the manager hears of this, and must find its socket. */
static void become_ready(struct service *service)
{
    struct error ignored; /* frontend_serve meets the same failure later, and reports it */
    LIST_FOR_EACH (node, &service->exports.list)
        if (export_is_expected(export_of(node)))
            frontend_listen(&export_of(node)->frontend, &ignored);
    runtime_become_ready(&service->runtime);
    notify_manager("READY=1");
}

uint64_t start_advance(struct service *service, uint64_t now_ns)
{
    uint64_t ready_ns = service->runtime.started_ns + START_PATIENCE_NS;
    if (service->start.has_started || service->runtime.is_stopping ||
        restart_holds_service(&service->restart))
        return 0;
    bool is_settled = service_is_settled(service);
    if (!service->runtime.is_ready && (is_settled || now_ns >= ready_ns))
        become_ready(service);
    if (!is_settled || expects_export(service))
        return service->runtime.is_ready ? service->runtime.wait_until_ns : ready_ns;
    service->start.has_started = true;
    service->start.has_given_up = !service->restart.note && is_hopeless(service);
    if (service->start.has_given_up)
        stop_begin(service, true);
    /* Only now, as a shrink needs the disks of dirty blocks to be open. */
    devices_follow_sizes(&service->devices);
    return 0;
}
