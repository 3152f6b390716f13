#include "frontend/nbdkit/programs.h"

#include <errno.h>
#include <libgen.h>
#include <limits.h>
#include <stdlib.h>
#include <unistd.h>

#include "common/child.h"
#include "common/memory.h"

#define PLUGIN_FILE "nbdkit-nbdcache-plugin.so"

/* In a build tree, the plugin beside the daemon; otherwise the installed one. */
static char *find_plugin(void)
{
    char self[PATH_MAX] = "";
    if (readlink("/proc/self/exe", self, sizeof(self) - 1) > 0) {
        char *path = must_format("%s/../plugin/" PLUGIN_FILE, dirname(self));
        char *resolved = realpath(path, NULL);
        free(path);
        if (resolved)
            return resolved;
    }
    return realpath(NBDCACHE_PLUGIN_DIR "/" PLUGIN_FILE, NULL);
}

int programs_find(struct programs *programs, struct error *error)
{
    *programs = (struct programs){find_program("nbdkit"), find_plugin()};
    if (!programs->nbdkit)
        return error_set(error, -ENOENT, "nbdkit is not on the PATH; install it");
    if (!programs->plugin)
        return error_set(error, -ENOENT,
                         PLUGIN_FILE " is not in " NBDCACHE_PLUGIN_DIR "; install nbdcache again");
    return 0;
}

void programs_free(struct programs *programs)
{
    free(programs->nbdkit);
    free(programs->plugin);
}
