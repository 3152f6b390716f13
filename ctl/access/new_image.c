#include "access/new_image.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "cli/tool.h"
#include "common/bounds.h"
#include "common/memory.h"
#include "common/paths.h"
#include "common/units.h"

#define IMAGE_SECTOR_BYTES 512U

static int cannot_create(const char *path, const char *why, struct error *error)
{
    return error_set(error, -EIO, "cannot create %s: %s", path, why);
}

/* qemu-img writes into the file that is there, which so keeps its mode. */
static int format_qcow2(const char *path, uint64_t bytes, struct error *error)
{
    struct error failure;
    char *size = must_format("%" PRIu64, bytes);
    const char *words[] = {"qemu-img", "create", "-q", "-f", "qcow2", path, size, NULL};
    char *output = tool_run("qemu-utils", words, NULL, &failure);
    int result = output ? 0 : cannot_create(path, failure.text, error);
    free(output);
    free(size);
    return result;
}

int image_create(const char *path, uint64_t bytes, bool is_qcow2, uid_t owner, struct error *error)
{
    if (is_uri(path))
        return cannot_create(path, "only a local image can be created; give no size", error);
    if (bytes > DISK_BYTES_MAX)
        return error_set(error, -EFBIG, "a disk may have at most %s",
                         size_text(DISK_BYTES_MAX).text);
    bytes += -bytes % IMAGE_SECTOR_BYTES;
    int fd = open(path, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600), result = 0;
    if (fd < 0 && errno == EEXIST)
        return error_set(error, -EEXIST,
                         "%s already exists; give no size to use it as it is, or name a new file",
                         path);
    if (fd < 0)
        return cannot_create(path, strerror(errno), error);
    if (is_qcow2)
        result = format_qcow2(path, bytes, error);
    if (result == 0 && ((!is_qcow2 && ftruncate(fd, (off_t)bytes) < 0) ||
                        (owner != (uid_t)-1 && fchown(fd, owner, (gid_t)-1) < 0) || fsync(fd) < 0 ||
                        sync_directory_of(path) < 0))
        result = cannot_create(path, strerror(errno), error);
    close(fd);
    if (result < 0)
        unlink(path);
    return result;
}
