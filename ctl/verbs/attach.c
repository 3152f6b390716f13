/*
 * `attach` puts a libvirt domain's disks behind the cache. It edits the definition in memory, adds
 * the clients, and then stores the definition, which is the one step that makes the change.
 */
#include "verbs/verbs.h"

#include <ctype.h>
#include <errno.h>
#include <stdio.h>
#include <unistd.h>

#include "access/added.h"
#include "cli/output.h"
#include "config/config.h"
#include "libvirt/disk.h"
#include "libvirt/hypervisor.h"
#include "libvirt/leaving.h"
#include "libvirt/obstacles.h"
#include "libvirt/owner.h"

/* These keep the socket's path well within the 107 bytes that it may have. */
#define DOMAIN_PART_MAX 32
#define TARGET_PART_MAX 12
#define OWN_SETTINGS 6U

/* An earlier `attach` made this client for the same disk, and was killed or has been detached. */
static bool was_made_for(const struct move *move, const char *name, const xmlNode *disk,
                         const char *path)
{
    const json_t *client = move_find_client(move, name);
    json_t *owner = owner_read(move->folder, name);
    bool is_same = client && json_says(client, "backing", path) &&
                   json_says(client, "format", disk_format_of(disk)) &&
                   json_is_true(json_object_get(client, "read_only")) ==
                       (xml_child(disk, "readonly") != NULL) &&
                   json_says(owner, "uuid", move->domain.uuid);
    json_decref(owner);
    return is_same;
}

static bool is_taken(const struct move *move, const char *name)
{
    char *file = config_added_path(move->folder, name);
    bool is_found = move_find_client(move, name) || access(file, F_OK) == 0 ||
                    record_of_client(move->domain.saved, name);
    free(file);
    return is_found;
}

static char *choose_name(const struct move *move, const xmlNode *disk, const char *path)
{
    char *stem = must_format("%.*s-%.*s", DOMAIN_PART_MAX, move->domain.name, TARGET_PART_MAX,
                             disk_target(disk));
    for (char *c = stem; *c; c++)
        if (!isalnum((unsigned char)*c) && (c == stem || !strchr(".-", *c)))
            *c = '_';
    char *name = must_strdup(stem);
    for (unsigned number = 2; is_taken(move, name) && !was_made_for(move, name, disk, path);
         number++) {
        free(name);
        name = must_format("%s-%u", stem, number);
    }
    free(stem);
    return name;
}

static void note_ignored_settings(struct move *move, const char *client)
{
    char *file = config_added_path(move->folder, client);
    move_add_note(move,
                  "The options apply only to new clients. To change %s, edit %s and run "
                  "'nbdcachectl reload'.",
                  client, file);
    free(file);
}

static void note_attached(struct move *move, const xmlNode *disk, const xmlNode *record)
{
    const char *client = xml_get(record, "client");
    if (!move_find_client(move, client))
        move_add_obstacle(move,
                          "%s is attached to the client %s, which this daemon does not have; run "
                          "'nbdcachectl detach' first",
                          disk_target(disk), client);
    else if (move->arguments->setting_count)
        note_ignored_settings(move, client);
    move_add_disk(move, disk_target(disk), client, "unchanged");
}

/* A disk that is still being detached goes back to the client that it has. */
static char *name_for(struct move *move, const xmlNode *disk, const char *path)
{
    const char *target = disk_target(disk);
    xmlNode *record = record_with_target(move->domain.saved, target);
    const char *client = xml_get(record, "client");
    char *name = record && was_made_for(move, client, disk, path) ? must_strdup(client) : NULL;
    if (record && (!record_is_leaving(record) || (!name && move_find_client(move, client))))
        move_add_obstacle(move,
                          "%s had another source, which the client %s serves; run 'nbdcachectl "
                          "detach' first",
                          target, client);
    else if (record)
        record_delete(record);
    return name ?: choose_name(move, disk, path);
}

static void plan_disk(struct move *move, const struct hypervisor *hypervisor, xmlNode *disk)
{
    char *path = source_path(move->domain.uri, disk);
    find_disk_obstacles(move, disk, path);
    if (!path)
        return;
    char *name = name_for(move, disk, path);
    char *socket = config_socket_path(json_text_at(move->status, "run_dir"), "clients", name);
    json_t *entry = move_add_disk(move, disk_target(disk), name, "attached");
    json_put_text(entry, "backing", path);
    json_put_text(entry, "format", disk_format_of(disk));
    json_put_bool(entry, "read_only", xml_child(disk, "readonly"));
    json_put_text(entry, "socket", socket);
    move_show_xml(entry, "before", disk);
    disk_attach(disk, name, socket, hypervisor->can_reconnect);
    move_show_xml(entry, "after", disk);
    size_t index;
    const json_t *client;
    json_array_foreach (json_object_get(move->status, "clients"), index, client)
        if (json_says(client, "backing", path) && !json_says(client, "name", name))
            move_add_obstacle(
                move, "%s is on %s, which the client %s serves already; remove that client first",
                disk_target(disk), path, json_text_at(client, "name"));
    free(socket);
    free(name);
    free(path);
}

static bool is_wanted(const struct move *move, const xmlNode *disk)
{
    return move->target ? strcmp(disk_target(disk), move->target) == 0
                        : !xml_says(disk, "device", "cdrom") && !xml_says(disk, "device", "floppy");
}

/* Gives the number of disks that have to change. */
static size_t plan(struct move *move, const struct hypervisor *hypervisor)
{
    size_t wanted = 0, changes = 0;
    XML_FOR_EACH (disk, devices_of(move->domain.saved), "disk") {
        if (!is_wanted(move, disk))
            continue;
        const xmlNode *record = record_of_disk(disk);
        wanted++;
        changes += !record;
        if (record)
            note_attached(move, disk, record);
        else
            plan_disk(move, hypervisor, disk);
    }
    if (wanted == 0)
        move_add_obstacle(move, "%s has no disk%s%s; 'virsh domblklist' lists its drives",
                          move->domain.name, move->target ? " " : "", move->target ?: "");
    return changes;
}

static int add_client(struct move *move, const struct hypervisor *hypervisor, json_t *entry)
{
    const struct arguments *arguments = move->arguments;
    struct setting *settings =
        must_calloc(arguments->setting_count + OWN_SETTINGS, sizeof(*settings));
    size_t count = 0;
    settings[count++] = (struct setting){"format", json_text_at(entry, "format")};
    settings[count++] = (struct setting){"socket_owner", hypervisor->user};
    settings[count++] = (struct setting){"single_writer", "true"};
    if (json_is_true(json_object_get(entry, "read_only")))
        settings[count++] = (struct setting){"read_only", "true"};
    for (size_t i = 0; i < arguments->setting_count; i++)
        settings[count++] = arguments->settings[i];
    /* Its qemu has the image locked, and goes on writing to it. */
    if (move->domain.running)
        settings[count++] = (struct setting){"open_on_demand", "true"};
    const struct addition addition = {json_text_at(entry, "client"), json_text_at(entry, "backing"),
                                      settings, count, 0};
    json_t *added = added_create(arguments, &addition, &move->error);
    free(settings);
    if (!added)
        return -EIO;
    json_object_set(entry, "file", json_object_get(added, "file"));
    json_decref(added);
    leaving_forget(move, addition.name);
    return owner_write(move->folder, addition.name, &move->domain, &move->error);
}

static bool needs_client(const struct move *move, const json_t *entry)
{
    return json_says(entry, "outcome", "attached") &&
           !move_find_client(move, json_text_at(entry, "client"));
}

/* virsh can fail after libvirt has stored the definition, and then the clients are needed. */
static void undo(struct move *move)
{
    struct error trouble;
    size_t index;
    const json_t *entry;
    bool is_whole = true;
    domain_refresh(&move->domain, &trouble);
    json_array_foreach (move->disks, index, entry) {
        const char *client = json_text_at(entry, "client");
        if (json_object_get(entry, "file") &&
            (strstr(move->domain.as_read, json_text_at(entry, "socket")) ||
             leaving_finish(move, client, &trouble) < 0)) {
            error_append(&move->error, "\n", "the client %s stays; run this command again", client);
            is_whole = false;
        }
    }
    if (is_whole)
        error_append(&move->error, "\n", "%s is as it was", move->domain.name);
}

static int apply(struct move *move, const struct hypervisor *hypervisor)
{
    int result = 0;
    size_t index;
    json_t *entry;
    json_array_foreach (move->disks, index, entry)
        if (result == 0 && needs_client(move, entry))
            result = add_client(move, hypervisor, entry) ?: move_check_interrupt(move);
    if (result == 0)
        result = domain_define(&move->domain, &move->error);
    if (result < 0)
        undo(move);
    return result;
}

/* Only now may a client that was leaving keep dirty data again. */
static int keep_clients(struct move *move)
{
    int result = 0;
    size_t index;
    const json_t *entry;
    json_array_foreach (move->disks, index, entry)
        if (result == 0)
            result = leaving_cancel(move, json_text_at(entry, "client"), &move->error);
    if (result < 0)
        error_append(&move->error, "\n", "%s is attached, but writes through until the next reload",
                     move->domain.name);
    return result;
}

static void advise(struct move *move, const struct hypervisor *hypervisor, size_t changes)
{
    const struct domain *domain = &move->domain;
    bool is_pending = false;
    XML_FOR_EACH (record, records_of(domain->saved), "attached")
        is_pending |= domain->running && !record_is_leaving(record) &&
                      !uses_socket(domain->running, xml_get(record, "socket"));
    if (is_pending)
        move_add_note(move,
                      "%s is running, and changes over at its next start. Shut it down and start "
                      "it; a reboot from inside is not enough.",
                      domain->name);
    if (changes && !hypervisor->can_reconnect)
        move_add_note(move, "This libvirt is older than 9.2, so a stop of nbdcached pauses the "
                            "guest until 'virsh resume'.");
    if (changes && hypervisor->confinement)
        move_add_note(move, "%s confines qemu here. Allow it the sockets in %s/clients.",
                      hypervisor->confinement, json_text_at(move->status, "run_dir"));
}

static int attach(struct move *move)
{
    struct hypervisor hypervisor;
    int result = hypervisor_describe(&move->domain, &hypervisor, &move->error);
    size_t changes = result == 0 ? plan(move, &hypervisor) : 0;
    if (changes)
        result = find_domain_obstacles(move) ?: find_other_users(move);
    if (result < 0 || json_array_size(move->obstacles))
        return result;
    advise(move, &hypervisor, changes);
    if (move->is_dry)
        return 0;
    return (changes ? apply(move, &hypervisor) : 0) ?: keep_clients(move);
}

int run_attach(const struct arguments *arguments)
{
    struct error error;
    for (size_t i = 0; i < arguments->setting_count; i++) {
        const struct setting *setting = &arguments->settings[i];
        if (strcmp(setting->key, "format") == 0 || strcmp(setting->key, "read_only") == 0)
            return report_misuse(arguments, "attach takes %s from the domain", setting->key);
        if (check_client_setting(setting->key, setting->value, &error) < 0)
            return report_misuse(arguments, "%s", error.text);
    }
    return run_move(arguments, attach);
}
