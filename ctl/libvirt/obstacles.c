#include "libvirt/obstacles.h"

#include <errno.h>
#include <sys/stat.h>

#include "cli/tool.h"
#include "libvirt/disk.h"
#include "libvirt/virsh.h"

int find_domain_obstacles(struct move *move)
{
    static const struct {
        const char *filter, *text;
    } kinds[] = {
        {"--transient", "is transient, so it has no definition to change; give it one with 'virsh "
                        "define'"},
        {"--with-managed-save", "has a managed save, which would bring back its disks as they are "
                                "defined now; start it first"},
        {"--with-snapshot",
         "has snapshots in libvirt, which would bring back its disks as they are "
         "defined now; delete them, or only libvirt's note of them with 'virsh "
         "snapshot-delete --metadata'"},
        {"--with-checkpoint",
         "has checkpoints, which libvirt can keep only in a qcow2 image that it "
         "opens itself; delete them with 'virsh checkpoint-delete'"},
    };
    for (size_t i = 0; i < ARRAY_LENGTH(kinds); i++) {
        int result = domain_is_listed(&move->domain, kinds[i].filter, &move->error);
        if (result < 0)
            return result;
        if (result)
            move_add_obstacle(move, "%s %s", move->domain.name, kinds[i].text);
    }
    return 0;
}

void find_block_job(struct move *move, const char *target)
{
    if (xml_child(disk_with_target(move->domain.running, target), "mirror"))
        move_add_obstacle(move, "%s has a block job; wait for it to end", target);
}

static bool is_same_file(const char *one, const char *other)
{
    struct stat a, b;
    if (!one || !other || stat(one, &a) < 0 || stat(other, &b) < 0)
        return false;
    return S_ISBLK(a.st_mode) && S_ISBLK(b.st_mode) ? a.st_rdev == b.st_rdev
                                                    : a.st_dev == b.st_dev && a.st_ino == b.st_ino;
}

static bool any_layer_has(const xmlNode *disk, const char *name)
{
    for (const xmlNode *layer = disk; layer; layer = xml_child(layer, "backingStore"))
        if (xml_child(layer, name) || xml_child(xml_child(layer, "source"), name))
            return true;
    return false;
}

/* libvirt obeys a <backingStore>, but the daemon follows the names inside the images. */
static bool chains_agree(const struct move *move, const xmlNode *disk, const json_t *chain)
{
    bool agree = true;
    size_t depth = 1;
    for (const xmlNode *layer = disk; agree && (layer = xml_child(layer, "backingStore"));) {
        const json_t *image = json_array_get(chain, depth++);
        char *path = source_path(move->domain.uri, layer);
        agree = xml_child(layer, "source") ? is_same_file(path, json_text_at(image, "filename")) &&
                                                 xml_says(xml_child(layer, "format"), "type",
                                                          json_text_at(image, "format"))
                                           : !image;
        free(path);
    }
    return agree;
}

static void inspect_qcow2(struct move *move, const xmlNode *disk, const char *path)
{
    const char *const words[] = {
        "qemu-img", "info", "--force-share", "--backing-chain", "--output=json", "-f", "qcow2",
        path,       NULL};
    struct error error;
    char *text = tool_run("qemu-utils", words, NULL, &error);
    json_t *chain = text ? json_loads(text, 0, NULL) : NULL, *image;
    bool is_encrypted = false;
    size_t index;
    json_array_foreach (chain, index, image)
        is_encrypted |= json_is_true(json_object_get(image, "encrypted"));
    if (!chain)
        move_add_obstacle(move, "%s cannot be examined: %s", disk_target(disk),
                          text ? "qemu-img printed no JSON" : error.text);
    else if (is_encrypted)
        move_add_obstacle(move, "%s is encrypted, and the cache has no key", disk_target(disk));
    else if (!chains_agree(move, disk, chain))
        move_add_obstacle(move,
                          "%s has a <backingStore> that differs from what its image names; make "
                          "them agree, as with 'qemu-img rebase -u'",
                          disk_target(disk));
    json_decref(chain);
    free(text);
}

void find_disk_obstacles(struct move *move, const xmlNode *disk, const char *path)
{
    static const struct {
        const char *element, *text;
    } kinds[] = {
        {"shareable", "is shareable, and others would not see what is in the cache"},
        {"transient", "is transient, so its writes must not reach the image"},
        {"encryption", "is encrypted, and the cache has no key"},
        {"slices", "is only a slice of its file"},
        {"dataStore", "keeps its data in a second file"},
    };
    const char *target = disk_target(disk), *format = disk_format_of(disk);
    size_t before = json_array_size(move->obstacles);
    struct stat status;
    for (size_t i = 0; i < ARRAY_LENGTH(kinds); i++)
        if (any_layer_has(disk, kinds[i].element))
            move_add_obstacle(move, "%s %s", target, kinds[i].text);
    if (!xml_says(disk, "device", "disk"))
        move_add_obstacle(move, "%s is a %s, not a plain disk", target, xml_get(disk, "device"));
    if (strcmp(format, "raw") != 0 && strcmp(format, "qcow2") != 0)
        move_add_obstacle(move, "%s has the format %s; only raw and qcow2 can be attached", target,
                          format);
    if (!path)
        move_add_obstacle(move,
                          "%s is of the type %s, and has no file or block device on this host",
                          target, xml_get(disk, "type"));
    else if (stat(path, &status) < 0)
        move_add_obstacle(move, "%s is on %s: %s", target, path, strerror(errno));
    else if (json_array_size(move->obstacles) == before && strcmp(format, "qcow2") == 0)
        inspect_qcow2(move, disk, path);
    find_block_job(move, target);
}

static void compare_disk(struct move *move, const struct domain *owner, const xmlNode *disk)
{
    bool is_ours = strcmp(owner->uuid, move->domain.uuid) == 0;
    for (const xmlNode *layer = disk; layer; layer = xml_child(layer, "backingStore")) {
        char *path = source_path(owner->uri, layer);
        size_t index;
        json_t *entry;
        json_array_foreach (move->disks, index, entry)
            if (!(is_ours && json_says(entry, "target", disk_target(disk))) &&
                !json_object_get(entry, "also_used_by") &&
                is_same_file(path, json_text_at(entry, "backing"))) {
                json_put_text(entry, "also_used_by", owner->name);
                move_add_obstacle(move,
                                  "%s is on %s, which the domain %s uses too, for %s, and that "
                                  "would not see what is in the cache",
                                  json_text_at(entry, "target"), path, owner->name,
                                  disk_target(disk));
            }
        free(path);
    }
}

static void compare_domain(struct move *move, const struct domain *owner)
{
    XML_FOR_EACH (disk, devices_of(owner->saved), "disk")
        compare_disk(move, owner, disk);
    XML_FOR_EACH (disk, devices_of(owner->running), "disk")
        compare_disk(move, owner, disk);
    XML_FOR_EACH (record, records_of(owner->saved), "attached")
        compare_disk(move, owner, xml_child(record, "disk"));
}

int find_other_users(struct move *move)
{
    char *uuids = virsh(move->domain.uri, &move->error, "list", "--all", "--uuid"), *rest = uuids;
    int result = uuids ? 0 : -EIO;
    compare_domain(move, &move->domain);
    for (const char *uuid; result == 0 && (uuid = strsep(&rest, " \n"));) {
        struct domain other;
        if (!uuid[0] || strcmp(uuid, move->domain.uuid) == 0)
            continue;
        result = domain_open(&other, move->domain.uri, uuid, &move->error);
        if (result == 0)
            compare_domain(move, &other);
        domain_close(&other);
    }
    free(uuids);
    return result;
}
