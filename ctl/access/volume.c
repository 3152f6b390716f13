#include "access/volume.h"

#include <errno.h>
#include <string.h>
#include <sys/mount.h>
#include <unistd.h>

#include "cli/output.h"
#include "common/clock.h"

#define DISK_FILE "disk"

/* The kernel frees the loop device a moment after the file system on it is unmounted. */
int volume_hide_disk(const struct volume *volume)
{
    uint64_t deadline_ns = monotonic_ns() + VOLUME_PATIENCE_NS;
    while (umount(volume->directory) < 0) {
        if (errno != EBUSY || monotonic_ns() > deadline_ns)
            return -errno;
        usleep(VOLUME_POLL_US);
    }
    return 0;
}

int run_on_volume(const struct arguments *arguments,
                  int (*act)(const struct arguments *arguments, struct volume *volume))
{
    const char *path = arguments->words[arguments->word_count - 1];
    struct volume volume = {first_word(arguments), realpath(path, NULL), .lock = -1,
                            .messages = -1};
    int result = -1;
    volume.disk = must_format("%s/" DISK_FILE, volume.directory ?: "");
    if (!volume.directory)
        error_set(&volume.error, 0, "%s: %s", path, strerror(errno));
    else if (geteuid() != 0)
        error_set(&volume.error, 0, "it needs root");
    else
        result = act(arguments, &volume);
    json_t *outcome = json_pack("{s:b}", "ok", result == 0);
    if (arguments->options[OPTION_JSON])
        print_json(outcome);
    json_decref(outcome);
    free(volume.directory);
    free(volume.disk);
    return result < 0 ? report_failure(arguments, volume.error.text) : EXIT_SUCCESS;
}
