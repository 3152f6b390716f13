/* What the domain's libvirt can do, and how it runs qemu. */
#pragma once

#include "libvirt/domain.h"

struct hypervisor {
    bool can_reconnect;
    char user[64];           /* that runs this domain's qemu: a name or a number */
    const char *confinement; /* "AppArmor", "SELinux" or NULL */
};

int hypervisor_describe(const struct domain *domain, struct hypervisor *hypervisor,
                        struct error *error);
