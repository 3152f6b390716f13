/*
 * `detach` points a libvirt domain at its images again. Each image is made complete before the
 * definition names it, and each client is removed only after that, and when no guest needs it.
 */
#include "verbs/verbs.h"

#include <unistd.h>

#include "config/config.h"
#include "libvirt/disk.h"
#include "libvirt/leaving.h"
#include "libvirt/obstacles.h"
#include "libvirt/owner.h"

static void check_client(struct move *move, const char *target, const char *name)
{
    const json_t *client = move_find_client(move, name);
    char *file = config_added_path(move->folder, name);
    json_t *owner = owner_read(move->folder, name);
    if (client && json_says(client, "state", "orphaned"))
        move_add_obstacle(move,
                          "%s has dirty data in the cache; run 'nbdcachectl recover %s' first",
                          target, name);
    else if (client && access(file, F_OK) < 0)
        move_add_obstacle(move,
                          "%s is served by the client %s, which is not in %s; take it out of the "
                          "config and reload first",
                          target, name, move->folder);
    else if (client && owner && !json_says(owner, "uuid", move->domain.uuid))
        move_add_obstacle(move, "%s is served by the client %s, which was made for the domain %s",
                          target, name, json_text_at(owner, "uuid"));
    json_decref(owner);
    free(file);
}

/* Another daemon may hold dirty data of it, and this one cannot tell. */
static void check_daemon(struct move *move, const char *target, const xmlNode *record)
{
    char *socket = config_socket_path(json_text_at(move->status, "run_dir"), "clients",
                                      xml_get(record, "client"));
    if (!xml_says(record, "socket", socket))
        move_add_obstacle(move,
                          "%s is attached to %s, which is not a socket of this daemon; name that "
                          "daemon's config with -c",
                          target, xml_get(record, "socket"));
    free(socket);
}

/* The guest's data would be in two places, and the image alone would be out of date. */
static bool is_under_overlay(const struct domain *domain, const char *socket)
{
    return !disk_on_socket(domain->saved, socket) && uses_socket(domain->saved, socket);
}

static void plan_record(struct move *move, xmlNode *record)
{
    const char *client = xml_get(record, "client"), *socket = xml_get(record, "socket");
    xmlNode *disk = disk_on_socket(move->domain.saved, socket);
    const char *target = disk_target(disk ?: xml_child(record, "disk"));
    if (move->target && strcmp(move->target, target) != 0)
        return;
    if (!is_client_name(client) || !xml_child(xml_child(record, "disk"), "source")) {
        move_add_obstacle(move, "nbdcache's record in the metadata of %s is damaged",
                          move->domain.name);
        return;
    }
    check_daemon(move, target, record);
    check_client(move, target, client);
    find_block_job(move, target);
    if (is_under_overlay(&move->domain, socket))
        move_add_obstacle(move,
                          "%s has an overlay on top of the cache; merge it with 'virsh "
                          "blockcommit' first",
                          target);
    bool is_used = uses_socket(move->domain.running, socket) && move_find_client(move, client);
    json_t *entry = move_add_disk(move, target, client, is_used ? "leaving" : "detached");
    if (disk) {
        move_show_xml(entry, "before", disk);
        disk_restore(disk, record);
        move_show_xml(entry, "after", disk);
    }
    xml_set(record, "leaving", "yes");
}

static int complete_image(struct move *move, const json_t *entry)
{
    const char *client = json_text_at(entry, "client");
    if (!move_find_client(move, client))
        return 0;
    return json_says(entry, "outcome", "leaving") ? leaving_begin(move, client)
                                                  : move_write_back(move, CONTROL_RELEASE, client);
}

static xmlNode *record_for(const struct domain *domain, const json_t *entry)
{
    XML_FOR_EACH (record, records_of(domain->saved), "attached")
        if (xml_says(record, "client", json_text_at(entry, "client")))
            return record;
    return NULL;
}

/* A client gets its own settings back only if the stored definition is known to use it. */
static void undo(struct move *move)
{
    struct error trouble;
    size_t index;
    const json_t *entry;
    if (domain_refresh(&move->domain, &trouble) < 0)
        return;
    json_array_foreach (move->disks, index, entry) {
        const xmlNode *record = record_for(&move->domain, entry);
        if (record && !record_is_leaving(record)) {
            leaving_cancel(move, json_text_at(entry, "client"), &trouble);
            error_append(&move->error, "\n", "%s stays attached", json_text_at(entry, "target"));
        }
    }
}

/* The domain may have started, with the old definition, since it was read. */
static int remove_client(struct move *move, json_t *entry)
{
    const char *client = json_text_at(entry, "client");
    xmlNode *record = record_for(&move->domain, entry);
    if (!record || json_says(entry, "outcome", "leaving"))
        return 0;
    if (uses_socket(move->domain.running, xml_get(record, "socket")) &&
        move_find_client(move, client)) {
        json_put_text(entry, "outcome", "leaving");
        return leaving_begin(move, client);
    }
    int result = leaving_finish(move, client, &move->error);
    if (result == 0)
        record_delete(record);
    return result;
}

static int apply(struct move *move)
{
    int result = 0;
    size_t index;
    json_t *entry;
    json_array_foreach (move->disks, index, entry)
        if (result == 0)
            result = complete_image(move, entry);
    if (result == 0)
        result = domain_define(&move->domain, &move->error);
    if (result < 0) {
        undo(move);
        return result;
    }
    result = domain_refresh(&move->domain, &move->error);
    json_array_foreach (move->disks, index, entry)
        if (result == 0)
            result = remove_client(move, entry);
    if (result == 0)
        result = domain_define(&move->domain, &move->error);
    if (result < 0)
        error_append(
            &move->error, "\n",
            "%s names its images again, but run this command once more before you start it",
            move->domain.name);
    return result;
}

static void advise(struct move *move)
{
    size_t index;
    const json_t *entry;
    json_array_foreach (move->disks, index, entry)
        if (json_says(entry, "outcome", "leaving")) {
            move_add_note(move,
                          "%s is running, and changes over at its next start. Until then the cache "
                          "writes through, so that the images are always complete. Run this "
                          "command again afterwards, to remove the clients.",
                          move->domain.name);
            return;
        }
}

static int detach(struct move *move)
{
    const struct domain *domain = &move->domain;
    XML_FOR_EACH (record, records_of(domain->saved), "attached")
        plan_record(move, record);
    bool has_work = json_array_size(move->disks);
    if (!has_work && move->target && !disk_with_target(domain->saved, move->target))
        move_add_obstacle(move, "%s has no disk %s; 'virsh domblklist' lists its drives",
                          domain->name, move->target);
    else if (!has_work)
        move_add_note(move, "%s is not attached.", move->target ?: domain->name);
    int result = has_work ? find_domain_obstacles(move) : 0;
    if (result == 0 && has_work && !move->is_dry && json_array_size(move->obstacles) == 0)
        result = apply(move);
    advise(move);
    return result;
}

int run_detach(const struct arguments *arguments)
{
    return run_move(arguments, detach);
}
