#include "libvirt/owner.h"

#include <errno.h>
#include <stdio.h>
#include <unistd.h>

#include "access/added.h"
#include "config/config.h"

static char *note_path(const char *folder, const char *client)
{
    return must_format("%s/%s.libvirt", folder, client);
}

int owner_write(const char *folder, const char *client, const struct domain *domain,
                struct error *error)
{
    char *path = note_path(folder, client);
    json_t *note = json_pack("{s:o, s:s}", "uri", json_text(domain->uri), "uuid", domain->uuid);
    int result = json_dump_file(note, path, JSON_INDENT(2)) == 0
                     ? 0
                     : error_set(error, -EIO, "cannot write %s: %s", path, strerror(errno));
    json_decref(note);
    free(path);
    return result;
}

json_t *owner_read(const char *folder, const char *client)
{
    char *path = note_path(folder, client);
    json_t *note = json_load_file(path, 0, NULL);
    free(path);
    return note;
}

json_t *owner_find(const struct arguments *arguments, const char *client)
{
    struct error ignored;
    char *folder = is_client_name(client) ? added_directory(arguments, &ignored) : NULL;
    json_t *owner = folder ? owner_read(folder, client) : NULL;
    free(folder);
    return owner;
}

void owner_delete(const char *folder, const char *client)
{
    char *path = note_path(folder, client);
    unlink(path);
    free(path);
}
