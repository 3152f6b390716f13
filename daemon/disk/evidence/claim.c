/* docs/format.md describes the texts and the names of the files. */
#include "disk/evidence/claim.h"

#include <dirent.h>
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
#include "disk/evidence/file_state.h"
#include "disk/evidence/identity.h"

#define ATTRIBUTE "user.nbdcache.claim"
#define CLAIM ".claim"
#define RECEIPT ".receipt"
#define TEXT_MAX (2 * LOCATOR_MAX + 64)
#define HASH_LENGTH 16

static uint64_t hash_of(const char *text)
{
    return XXH3_64bits(text, strlen(text));
}

/* A note is about the file, in whichever format that is read. */
static uint64_t hash_of_identity(const struct disk_record *disk)
{
    return XXH3_64bits(disk->identity, (size_t)(identity_view(disk->identity) - disk->identity));
}

static uint64_t stem_hash(const struct claim_site *site)
{
    char stem[DISK_MARK_MAX + 1];
    identity_in_first_release(site->disk->identity, stem);
    return hash_of(stem);
}

/* Clones can share an identity, so the path is a part of the name too. */
static char *path_of(const struct claim_site *site, const char *suffix)
{
    const struct disk_record *disk = site->disk;
    return must_format("%s/%016" PRIx64 "-%016" PRIx64 "%s", site->state_dir, stem_hash(site),
                       (uint64_t)XXH3_64bits_withSeed(disk->locator, strlen(disk->locator),
                                                      hash_of_identity(disk)),
                       suffix);
}

static int mark_descriptor(const struct claim_site *site)
{
    return file_is_regular(site->file) ? site->file->buffered : -1;
}

static size_t format_note(const struct claim_site *site, const struct note *note, char *text)
{
    return (size_t)snprintf(text, TEXT_MAX, "%016" PRIx64 ":%016" PRIx64 ":%" PRIx32 " %s",
                            note->cache_id, hash_of_identity(site->disk), note->serial,
                            note->cache_path);
}

static struct note parse_note(const struct claim_site *site, const char *text)
{
    char *rest;
    struct note note = {.presence = NOTE_PRESENT, .cache_id = strtoull(text, &rest, 16)};
    if (*rest == ':')
        note.is_of_other_file = strtoull(rest + 1, &rest, 16) != hash_of_identity(site->disk);
    if (*rest == ':')
        note.serial = (uint32_t)strtoul(rest + 1, &rest, 16);
    snprintf(note.cache_path, sizeof(note.cache_path), "%s", rest + strspn(rest, " "));
    return note;
}

/* True if the file holds a note about this disk, which may have had another path then. */
static bool read_note(const struct claim_site *site, const char *path, const char *suffix,
                      struct note *note)
{
    char text[TEXT_MAX + 1] = "";
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return false;
    ssize_t length = read(fd, text, TEXT_MAX);
    close(fd);
    if (length <= 0)
        return false;
    *note = parse_note(site, text);
    const char *locator = (size_t)length > strlen(text) ? text + strlen(text) + 1 : NULL;
    if (note->is_of_other_file || !locator || strcmp(locator, site->disk->locator) == 0)
        return !note->is_of_other_file;
    if (strcmp(suffix, RECEIPT) == 0 && !identity_is_strong(site->disk->identity))
        return false;
    return !path_has_twin(locator, site->disk->identity, site->file);
}

typedef void note_visitor(const char *path, const struct note *note, void *context);

static void visit_notes(const struct claim_site *site, const char *suffix, note_visitor *visit,
                        void *context)
{
    char prefix[HASH_LENGTH + 1];
    DIR *directory = opendir(site->state_dir);
    if (!directory)
        return;
    snprintf(prefix, sizeof(prefix), "%016" PRIx64, stem_hash(site));
    for (const struct dirent *entry; (entry = readdir(directory));) {
        const char *extension = strrchr(entry->d_name, '.');
        if (strncmp(entry->d_name, prefix, HASH_LENGTH) != 0 || !extension ||
            strcmp(extension, suffix) != 0)
            continue;
        char *path = must_format("%s/%s", site->state_dir, entry->d_name);
        struct note note;
        if (read_note(site, path, suffix, &note))
            visit(path, &note, context);
        free(path);
    }
    closedir(directory);
}

struct search {
    uint64_t cache_id;
    struct note *found;
};

static void keep_weightiest(const char *path, const struct note *note, void *context)
{
    const struct search *search = context;
    struct note *found = search->found;
    (void)path;
    if (found->presence != NOTE_PRESENT || note->cache_id != search->cache_id ||
        (found->cache_id == search->cache_id && note->serial > found->serial))
        *found = *note;
}

void notes_read(const struct claim_site *site, uint64_t cache_id, struct disk_notes *notes)
{
    char text[TEXT_MAX + 1] = "";
    int fd = mark_descriptor(site);
    *notes = (struct disk_notes){.claim.presence = NOTE_ABSENT, .receipt.presence = NOTE_ABSENT};
    if (fd >= 0 && fgetxattr(fd, ATTRIBUTE, text, TEXT_MAX) > 0)
        notes->mark = parse_note(site, text);
    else if (fd >= 0 && errno == ENODATA)
        notes->mark.presence = NOTE_ABSENT;
    visit_notes(site, CLAIM, keep_weightiest, &(struct search){cache_id, &notes->claim});
    visit_notes(site, RECEIPT, keep_weightiest, &(struct search){cache_id, &notes->receipt});
}

/* By a rename, so that a crash leaves the old note or the new one. */
static int write_synced(const char *path, const char *text, size_t length)
{
    char *draft = must_format("%s.new", path);
    int fd = open(draft, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
    int result = fd < 0 ? -errno : 0;
    if (fd >= 0) {
        errno = ENOSPC;
        if (write(fd, text, length) != (ssize_t)length || fsync(fd) < 0 || rename(draft, path) < 0)
            result = -errno;
        close(fd);
    }
    if (result < 0)
        unlink(draft);
    free(draft);
    return result == 0 ? sync_directory_of(path) : result;
}

static void remove_unless_kept(const char *path, const struct note *note, void *kept)
{
    (void)note;
    if ((!kept || strcmp(path, kept) != 0) && unlink(path) == 0)
        sync_directory_of(path);
}

static int write_note(const struct claim_site *site, const char *suffix, const struct note *note,
                      struct error *error)
{
    char text[TEXT_MAX], *path = path_of(site, suffix);
    size_t length = format_note(site, note, text) + 1;
    length += (size_t)snprintf(text + length, sizeof(text) - length, "%s", site->disk->locator);
    int result = write_synced(path, text, length);
    if (result < 0)
        error_set(error, result, "cannot write %s: %s; mend that, or set state_dir", path,
                  strerror(-result));
    else
        visit_notes(site, suffix, remove_unless_kept, path);
    free(path);
    return result;
}

int claim_write(const struct claim_site *site, const struct note *note, struct error *error)
{
    return write_note(site, CLAIM, note, error);
}

void claim_remove(const struct claim_site *site)
{
    visit_notes(site, CLAIM, remove_unless_kept, NULL);
}

bool mark_write(const struct claim_site *site, const struct note *note)
{
    char text[TEXT_MAX];
    int fd = mark_descriptor(site);
    return fd >= 0 && fsetxattr(fd, ATTRIBUTE, text, format_note(site, note, text), 0) == 0 &&
           file_sync_times(site->file);
}

/* Where it is not there, the file is left alone: even a failed removal can move its times. */
bool mark_remove(const struct claim_site *site)
{
    int fd = mark_descriptor(site);
    if (fd < 0 || (fgetxattr(fd, ATTRIBUTE, NULL, 0) < 0 &&
                   (errno == ENODATA || errno == ENOTSUP || errno == ENOSYS)))
        return true;
    return fremovexattr(fd, ATTRIBUTE) == 0 && file_sync_times(site->file);
}

/* A receipt that is out of date could name another cache, so then it is better to have none. */
void receipt_write(const struct claim_site *site, const struct note *note)
{
    struct error ignored;
    if (write_note(site, RECEIPT, note, &ignored) < 0)
        visit_notes(site, RECEIPT, remove_unless_kept, NULL);
}
