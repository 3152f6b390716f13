#include "service/runtime.h"

#include "frontend/direct/direct.h"
#include "frontend/nbdkit/nbdkit.h"

void runtime_init(struct runtime *runtime, struct config *config, uint64_t wait_ns,
                  void (*advance)(struct task *task))
{
    runtime->config = runtime->boot_config = config;
    real_loop_init(&runtime->real, config->use_uring);
    task_init(&runtime->task, advance);
    runtime->wait_until_ns = monotonic_ns() + wait_ns;
}

int runtime_load_frontend(struct runtime *runtime, struct error *error)
{
    int result = nbdkit_driver_new(&runtime->nbdkit_driver, error);
    runtime->direct_driver = direct_driver_new(runtime->nbdkit_driver);
    return runtime_has_frontends_for(runtime, runtime->config) ? 0 : result;
}

bool runtime_has_frontends_for(const struct runtime *runtime, const struct config *config)
{
    for (size_t i = 0; i < config->client_count && !runtime->nbdkit_driver; i++)
        if (!config->clients[i].is_direct || config->clients[i].tcp.address.text[0])
            return false;
    return true;
}

struct frontend_driver *runtime_driver_for(const struct runtime *runtime,
                                           const struct client_config *client)
{
    return client->is_direct || !runtime->nbdkit_driver ? runtime->direct_driver
                                                        : runtime->nbdkit_driver;
}

void runtime_destroy(struct runtime *runtime)
{
    if (runtime->direct_driver)
        runtime->direct_driver->free(runtime->direct_driver);
    if (runtime->nbdkit_driver)
        runtime->nbdkit_driver->free(runtime->nbdkit_driver);
    real_loop_destroy(&runtime->real);
    runtime_set_config(runtime, NULL);
    config_free(runtime->boot_config);
}

void runtime_set_config(struct runtime *runtime, struct config *config)
{
    if (runtime->config != runtime->boot_config)
        config_free(runtime->config);
    runtime->config = config;
}

void runtime_begin(struct runtime *runtime)
{
    runtime->is_running = true;
    runtime->started_ns = monotonic_ns();
}

void runtime_become_ready(struct runtime *runtime)
{
    runtime->is_ready = true;
}

void runtime_begin_stop(struct runtime *runtime)
{
    runtime->is_stopping = runtime->is_ready = true;
}

void runtime_end(struct runtime *runtime)
{
    runtime->is_running = false;
}

void runtime_wake(struct runtime *runtime)
{
    if (runtime->is_running)
        loop_defer(&runtime->real.loop, &runtime->task);
}

uint64_t runtime_next_serial(struct runtime *runtime)
{
    return ++runtime->last_serial;
}
