/*
 * Reads and edits a domain's <disk> elements. Each attached disk has a record in the domain's
 * metadata, which changes in the same step as the disk:
 *
 *     <nbdcache:attached client="web-vda" socket="..."> <disk>the original</disk> </...>
 *
 * The record outlasts `detach` for as long as the client does, and then says leaving="yes".
 */
#pragma once

#include "libvirt/domain.h"

const char *disk_target(const xmlNode *disk);
const char *disk_format_of(const xmlNode *disk);
/* Of a <disk> or a <backingStore>. The caller frees it. NULL if it is not a file or device here. */
char *source_path(const char *uri, const xmlNode *holder);
/* These give NULL if there is none. */
xmlNode *disk_with_target(const xmlDoc *definition, const char *target);
xmlNode *disk_on_socket(const xmlDoc *definition, const char *socket);
/* As a disk, or anywhere in a backing chain. */
bool uses_socket(const xmlDoc *definition, const char *socket);

/* The parent of the <attached> records, or NULL. */
xmlNode *records_of(const xmlDoc *definition);
xmlNode *record_of_disk(const xmlNode *disk);
xmlNode *record_with_target(const xmlDoc *definition, const char *target);
xmlNode *record_of_client(const xmlDoc *definition, const char *client);
bool record_is_leaving(const xmlNode *record);
void record_delete(xmlNode *record);

/* Points the disk at the client, and makes its record. */
void disk_attach(xmlNode *disk, const char *client, const char *socket, bool can_reconnect);
/* Puts back what disk_attach replaced. Later changes to the rest of the disk stay. */
void disk_restore(xmlNode *disk, const xmlNode *record);
