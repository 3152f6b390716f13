/* `unmount` undoes `mount`. It leaves alone whatever else is mounted on the directory. */
#include "verbs/verbs.h"

#include "access/volume.h"

int run_unmount(const struct arguments *arguments)
{
    return run_on_volume(arguments, volume_unmount);
}
