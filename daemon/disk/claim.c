#include "disk/claim.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/xattr.h>
#include <unistd.h>
#include <xxhash.h>

#include "common/memory.h"
#include "common/paths.h"

#define ATTRIBUTE "user.nbdcache.claim"
#define TEXT_MAX (LOCATOR_MAX + 32)

static char *path_of(const struct claim_site *site)
{
    return must_format("%s/%016" PRIx64 ".claim", site->state_dir,
                       (uint64_t)XXH3_64bits(site->identity, strlen(site->identity)));
}

static bool parse_foreign(char *text, ssize_t length, uint64_t cache_id, struct claim *claim)
{
    char *rest;
    if (length <= 0)
        return false;
    text[length] = '\0';
    claim->cache_id = strtoull(text, &rest, 16);
    snprintf(claim->cache_path, sizeof(claim->cache_path), "%s", rest + strspn(rest, " "));
    return claim->cache_id != cache_id;
}

bool claim_find_foreign(const struct claim_site *site, uint64_t cache_id, struct claim *claim)
{
    char text[TEXT_MAX + 1];
    if (site->fd >= 0 &&
        parse_foreign(text, fgetxattr(site->fd, ATTRIBUTE, text, TEXT_MAX), cache_id, claim))
        return true;
    char *path = path_of(site);
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    free(path);
    if (fd < 0)
        return false;
    ssize_t length = read(fd, text, TEXT_MAX);
    close(fd);
    return parse_foreign(text, length, cache_id, claim);
}

/* Never truncated first, so that a claim which is already there cannot be lost in between. */
static int write_synced(const char *path, const char *text, size_t length)
{
    int fd = open(path, O_WRONLY | O_CREAT | O_CLOEXEC, 0600);
    if (fd < 0)
        return -errno;
    errno = ENOSPC;
    bool written = write(fd, text, length) == (ssize_t)length && ftruncate(fd, (off_t)length) == 0;
    int result = written && fsync(fd) == 0 ? 0 : -errno;
    close(fd);
    return result == 0 ? sync_directory_of(path) : result;
}

int claim_make(const struct claim_site *site, const struct claim *claim, struct error *error)
{
    char text[TEXT_MAX], *path = path_of(site);
    size_t length = (size_t)snprintf(text, sizeof(text), "%016" PRIx64 " %s", claim->cache_id,
                                     claim->cache_path);
    bool on_disk = site->fd >= 0 && fsetxattr(site->fd, ATTRIBUTE, text, length, 0) == 0 &&
                   fsync(site->fd) == 0;
    int result = write_synced(path, text, length);
    if (result < 0 && !on_disk)
        error_set(error, result, "cannot write %s: %s; mend that, or set state_dir", path,
                  strerror(-result));
    free(path);
    return on_disk ? 0 : result;
}

void claim_drop(const struct claim_site *site)
{
    char *path = path_of(site);
    if (site->fd >= 0 && fremovexattr(site->fd, ATTRIBUTE) == 0)
        fsync(site->fd);
    if (unlink(path) == 0)
        sync_directory_of(path);
    free(path);
}
