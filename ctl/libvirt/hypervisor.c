#include "libvirt/hypervisor.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "libvirt/virsh.h"

/* The daemon's release counts, but an embedded libvirt has only that of the library. */
static bool has_reconnect(const char *versions)
{
    static const char daemon[] = "Running against daemon: ", library[] = "Using library: libvirt ";
    const char *of_daemon = strstr(versions, daemon), *of_library = strstr(versions, library);
    const char *release = of_daemon    ? of_daemon + strlen(daemon)
                          : of_library ? of_library + strlen(library)
                                       : "0";
    return strverscmp(release, "9.2") >= 0;
}

/* A label is "USER:GROUP", and a '+' marks a number. */
static void take_user(struct hypervisor *hypervisor, const char *label)
{
    label += label[0] == '+';
    if (label[0])
        snprintf(hypervisor->user, sizeof(hypervisor->user), "%.*s", (int)strcspn(label, ":"),
                 label);
}

int hypervisor_describe(const struct domain *domain, struct hypervisor *hypervisor,
                        struct error *error)
{
    char *versions = virsh(domain->uri, error, "version", "--daemon");
    xmlDoc *abilities =
        versions ? xml_take(virsh(domain->uri, error, "capabilities"), error) : NULL;
    *hypervisor = (struct hypervisor){.can_reconnect = versions && has_reconnect(versions)};
    free(versions);
    if (!abilities)
        return -EIO;
    /* A session's libvirt names no user, as it runs qemu as the one whose session it is. */
    snprintf(hypervisor->user, sizeof(hypervisor->user), "%u", geteuid());
    XML_FOR_EACH (security, xml_child(xmlDocGetRootElement(abilities), "host"), "secmodel") {
        const char *model = xml_text(xml_child(security, "model"));
        if (strcmp(model, "dac") == 0)
            take_user(hypervisor, xml_text(xml_child(security, "baselabel")));
        else if (strcmp(model, "apparmor") == 0)
            hypervisor->confinement = "AppArmor";
        else if (strcmp(model, "selinux") == 0)
            hypervisor->confinement = "SELinux";
    }
    XML_FOR_EACH (label, xmlDocGetRootElement(domain->saved), "seclabel")
        if (xml_says(label, "model", "dac") && xml_says(label, "type", "static"))
            take_user(hypervisor, xml_text(xml_child(label, "label")));
    xmlFreeDoc(abilities);
    return 0;
}
