/* A libvirt domain, as virsh shows it. */
#pragma once

#include "libvirt/xml.h"

struct domain {
    char *uri, *name, *uuid;
    xmlDoc *saved;   /* what its next start uses; this is the one to edit */
    xmlDoc *running; /* what it uses now; NULL if it is off */
    char *as_read;   /* the saved definition, before any edit */
};

/* The URI is optional, and `name` may be a UUID. Call domain_close whatever this gives. */
int domain_open(struct domain *domain, const char *uri, const char *name, struct error *error);
void domain_close(struct domain *domain);
/* Reads both definitions again, which drops any edit. */
int domain_refresh(struct domain *domain, struct error *error);
/* Stores the edits, unless someone else has changed the domain since it was read. */
int domain_define(const struct domain *domain, struct error *error);
/* Whether `virsh list` shows it with this filter: 1, 0 or a negative errno. */
int domain_is_listed(const struct domain *domain, const char *filter, struct error *error);

/* The parent of its <disk> elements. NULL passes through. */
xmlNode *devices_of(const xmlDoc *definition);
