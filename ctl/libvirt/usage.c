#include "libvirt/usage.h"

#include <errno.h>

#include "libvirt/disk.h"
#include "libvirt/owner.h"

/* Gives the domain's record of the client, or NULL. Call domain_close whatever this gives. */
static const xmlNode *open_record(struct domain *domain, const struct arguments *arguments,
                                  const char *client)
{
    struct error ignored;
    json_t *owner = owner_find(arguments, client);
    bool is_open = owner && domain_open(domain, json_text_at(owner, "uri"),
                                        json_text_at(owner, "uuid"), &ignored) == 0;
    json_decref(owner);
    return is_open ? record_of_client(domain->saved, client) : NULL;
}

int check_domain_can_spare(const struct arguments *arguments, const char *client,
                           struct error *error)
{
    struct domain domain = {0};
    const xmlNode *record = open_record(&domain, arguments, client);
    const xmlNode *disk = record ? disk_on_socket(domain.saved, xml_get(record, "socket")) : NULL;
    int result = 0;
    if (disk)
        result = error_set(error, -EBUSY,
                           "the domain %s could not start without the client %s; run 'nbdcachectl "
                           "detach %s %s' instead, or add --force",
                           domain.name, client, domain.name, disk_target(disk));
    domain_close(&domain);
    return result;
}

static bool runs_on_image(const struct domain *domain, const xmlNode *record)
{
    char *image = source_path(domain->uri, xml_child(record, "disk"));
    bool is_found = false;
    XML_FOR_EACH (disk, devices_of(domain->running), "disk") {
        char *path = source_path(domain->uri, disk);
        is_found |= image && path && strcmp(path, image) == 0;
        free(path);
    }
    free(image);
    return is_found;
}

int check_domain_keeps_off_image(const struct arguments *arguments, const char *client,
                                 struct error *error)
{
    struct domain domain = {0};
    const xmlNode *record = open_record(&domain, arguments, client);
    int result = 0;
    if (record && runs_on_image(&domain, record))
        result = error_set(error, -EBUSY,
                           "client %s: the domain %s is running on its image directly, and not "
                           "through the cache; shut it down first",
                           client, domain.name);
    domain_close(&domain);
    return result;
}
