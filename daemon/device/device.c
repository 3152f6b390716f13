#include "device/device.h"

void device_submit(struct device *device, struct io *io)
{
    io->device = device;
    io->result = 0;
    io->progress = 0;
    device->submit(device, io);
}

static void note_done(struct io *io)
{
    *(bool *)io->owner = true;
}

int device_run(struct device *device, enum io_type type, uint64_t offset, uint32_t length,
               void *data)
{
    bool done = false;
    struct io io = {.type = type,
                    .offset = offset,
                    .length = length,
                    .data = data,
                    .done = note_done,
                    .owner = &done};
    device_submit(device, &io);
    while (!done)
        device->loop->turn(device->loop);
    return io.result;
}
