/* `mount` mounts a client's file system through nbdfuse and a loop device. */
#include "verbs/verbs.h"

#include "access/volume.h"

int run_mount(const struct arguments *arguments)
{
    return run_on_volume(arguments, volume_mount);
}
