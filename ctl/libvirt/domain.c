#include "libvirt/domain.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "common/memory.h"
#include "libvirt/virsh.h"

/* An alias has no scheme, and is judged when virsh has resolved it. */
static int check_is_local(const char *uri, struct error *error)
{
    const char *rest = uri ? strstr(uri, "://") : NULL;
    return !rest || rest[strlen("://")] == '/'
               ? 0
               : error_set(error, -EINVAL,
                           "%s names a host, but a domain reaches the cache through a Unix socket; "
                           "run this on the domain's host, with a URI such as qemu:///system",
                           uri);
}

/* Without --security-info, defining it again would drop the passwords of its displays. */
static char *dump_saved(const struct domain *domain, const char *name, struct error *error)
{
    return virsh(domain->uri, error, "dumpxml", "--inactive", "--security-info", "--domain", name);
}

static int read_definitions(struct domain *domain, const char *name, struct error *error)
{
    char *text = dump_saved(domain, name, error);
    xmlDoc *saved = xml_take(text ? must_strdup(text) : NULL, error);
    const char *uuid = xml_text(xml_child(xmlDocGetRootElement(saved), "uuid"));
    xmlDoc *running =
        saved ? xml_take(virsh(domain->uri, error, "dumpxml", "--domain", uuid), error) : NULL;
    if (!running) {
        free(text);
        xmlFreeDoc(saved);
        return -EIO;
    }
    free(domain->as_read);
    xmlFreeDoc(domain->saved);
    xmlFreeDoc(domain->running);
    domain->as_read = text;
    domain->saved = saved;
    domain->running = xml_get(xmlDocGetRootElement(running), "id")[0] ? running : NULL;
    if (!domain->running)
        xmlFreeDoc(running);
    return 0;
}

int domain_open(struct domain *domain, const char *uri, const char *name, struct error *error)
{
    *domain = (struct domain){0};
    uri = uri ?: getenv("VIRSH_DEFAULT_CONNECT_URI") ?: getenv("LIBVIRT_DEFAULT_URI");
    uri = uri && uri[0] ? uri : NULL;
    char *resolved = check_is_local(uri, error) == 0 ? virsh(uri, error, "uri") : NULL;
    if (!resolved)
        return -EIO;
    /* The resolved one may lack the transport and the socket that were asked for. */
    domain->uri = must_strdup(uri ?: resolved);
    int result = check_is_local(resolved, error) ?: read_definitions(domain, name, error);
    free(resolved);
    if (result < 0)
        return result;
    const xmlNode *root = xmlDocGetRootElement(domain->saved);
    domain->name = must_strdup(xml_text(xml_child(root, "name")));
    domain->uuid = must_strdup(xml_text(xml_child(root, "uuid")));
    return 0;
}

void domain_close(struct domain *domain)
{
    free(domain->uri);
    free(domain->name);
    free(domain->uuid);
    free(domain->as_read);
    xmlFreeDoc(domain->saved);
    xmlFreeDoc(domain->running);
}

int domain_refresh(struct domain *domain, struct error *error)
{
    return read_definitions(domain, domain->uuid, error);
}

int domain_define(const struct domain *domain, struct error *error)
{
    char *now = dump_saved(domain, domain->uuid, error);
    char *wanted = xml_print(xmlDocGetRootElement(domain->saved));
    int result = now ? 0 : -EIO;
    if (now && strcmp(now, domain->as_read) != 0)
        result = error_set(error, -EAGAIN, "someone changed the domain meanwhile; try again");
    if (result == 0)
        result = virsh_result(virsh_run(
            domain->uri, (const char *const[]){"define", "/dev/stdin", NULL}, wanted, error));
    free(now);
    free(wanted);
    return result;
}

int domain_is_listed(const struct domain *domain, const char *filter, struct error *error)
{
    char *uuids = virsh(domain->uri, error, "list", "--all", "--uuid", filter);
    int result = uuids ? strstr(uuids, domain->uuid) != NULL : -EIO;
    free(uuids);
    return result;
}

xmlNode *devices_of(const xmlDoc *definition)
{
    return xml_child(xmlDocGetRootElement(definition), "devices");
}
