#include "libvirt/disk.h"

#include <stdlib.h>
#include <string.h>

#include "common/memory.h"
#include "libvirt/virsh.h"

#define NAMESPACE BAD_CAST "urn:nbdcache:libvirt:1"
#define RECONNECT_SECONDS "600"

const char *disk_target(const xmlNode *disk)
{
    return xml_get(xml_child(disk, "target"), "dev");
}

const char *disk_format_of(const xmlNode *disk)
{
    const char *format = xml_get(xml_child(disk, "driver"), "type");
    return format[0] ? format : "raw";
}

char *source_path(const char *uri, const xmlNode *holder)
{
    const xmlNode *source = xml_child(holder, "source");
    struct error ignored;
    char *path =
        xml_says(holder, "type", "volume")
            ? virsh(uri, &ignored, "vol-path", "--pool", xml_get(source, "pool"), "--vol",
                    xml_get(source, "volume"))
            : must_strdup(xml_get(source, xml_says(holder, "type", "block") ? "dev" : "file"));
    if (path && path[0] == '/')
        return path;
    free(path);
    return NULL;
}

static bool is_on_socket(const xmlNode *holder, const char *socket)
{
    return socket[0] && xml_says(xml_child(xml_child(holder, "source"), "host"), "socket", socket);
}

xmlNode *disk_with_target(const xmlDoc *definition, const char *target)
{
    XML_FOR_EACH (disk, devices_of(definition), "disk")
        if (strcmp(disk_target(disk), target) == 0)
            return disk;
    return NULL;
}

xmlNode *disk_on_socket(const xmlDoc *definition, const char *socket)
{
    XML_FOR_EACH (disk, devices_of(definition), "disk")
        if (is_on_socket(disk, socket))
            return disk;
    return NULL;
}

bool uses_socket(const xmlDoc *definition, const char *socket)
{
    XML_FOR_EACH (disk, devices_of(definition), "disk")
        for (const xmlNode *layer = disk; layer; layer = xml_child(layer, "backingStore"))
            if (is_on_socket(layer, socket))
                return true;
    return false;
}

xmlNode *records_of(const xmlDoc *definition)
{
    XML_FOR_EACH (node, xml_child(xmlDocGetRootElement(definition), "metadata"), "disks")
        if (node->ns && xmlStrEqual(node->ns->href, NAMESPACE))
            return node;
    return NULL;
}

xmlNode *record_of_disk(const xmlNode *disk)
{
    XML_FOR_EACH (record, records_of(disk->doc), "attached")
        if (is_on_socket(disk, xml_get(record, "socket")))
            return record;
    return NULL;
}

xmlNode *record_with_target(const xmlDoc *definition, const char *target)
{
    XML_FOR_EACH (record, records_of(definition), "attached")
        if (strcmp(disk_target(xml_child(record, "disk")), target) == 0)
            return record;
    return NULL;
}

xmlNode *record_of_client(const xmlDoc *definition, const char *client)
{
    XML_FOR_EACH (record, records_of(definition), "attached")
        if (xml_says(record, "client", client))
            return record;
    return NULL;
}

bool record_is_leaving(const xmlNode *record)
{
    return xml_says(record, "leaving", "yes");
}

void record_delete(xmlNode *record)
{
    xmlNode *records = record->parent, *metadata = records->parent;
    xml_delete(record);
    if (!xmlFirstElementChild(records))
        xml_delete(records);
    if (!xmlFirstElementChild(metadata))
        xml_delete(metadata);
}

static void add_record(xmlNode *disk, const char *client, const char *socket)
{
    xmlNode *root = xmlDocGetRootElement(disk->doc), *records = records_of(disk->doc);
    if (!records) {
        records = xml_add(xml_child(root, "metadata") ?: xml_add(root, "metadata"), "disks");
        xmlSetNs(records, xmlNewNs(records, NAMESPACE, BAD_CAST "nbdcache"));
    }
    xmlNode *record = xml_add(records, "attached");
    xml_set(record, "client", client);
    xml_set(record, "socket", socket);
    if (!xmlAddChild(record, xmlCopyNode(disk, 1)))
        out_of_memory();
}

void disk_attach(xmlNode *disk, const char *client, const char *socket, bool can_reconnect)
{
    add_record(disk, client, socket);
    xmlNode *driver = xml_child(disk, "driver") ?: xml_add(disk, "driver");
    xml_set(disk, "type", "network");
    xml_set(driver, "type", "raw");
    /* A guest that is paused while the daemon is away loses nothing; one that gets errors may. */
    if (!xml_get(driver, "error_policy")[0])
        xml_set(driver, "error_policy", "stop");
    /* libvirt takes these two for qcow2 only. */
    xml_set(driver, "discard_no_unref", NULL);
    xml_delete(xml_child(driver, "metadata_cache"));
    xml_delete(xml_child(disk, "backingStore"));
    xml_delete(xml_child(disk, "source"));
    xmlNode *source = xmlAddNextSibling(driver, xml_add(disk, "source"));
    xmlNode *host = xml_add(source, "host");
    xml_set(source, "protocol", "nbd");
    xml_set(source, "name", client);
    xml_set(host, "transport", "unix");
    xml_set(host, "socket", socket);
    if (can_reconnect)
        xml_set(xml_add(source, "reconnect"), "delay", RECONNECT_SECONDS);
}

void disk_restore(xmlNode *disk, const xmlNode *record)
{
    static const char *const replaced[] = {"backingStore", "source", "driver"};
    const xmlNode *original = xml_child(record, "disk");
    xml_set(disk, "type", xml_get(original, "type"));
    for (size_t i = 0; i < ARRAY_LENGTH(replaced); i++) {
        xmlNode *part = xml_child(original, replaced[i]);
        xml_delete(xml_child(disk, replaced[i]));
        if (part && !xmlAddPrevSibling(disk->children, xmlCopyNode(part, 1)))
            out_of_memory();
    }
}
