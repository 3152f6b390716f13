#include "libvirt/guest_size.h"

#include <errno.h>
#include <unistd.h>

#include "access/daemon_call.h"
#include "cli/signals.h"
#include "common/clock.h"
#include "libvirt/disk.h"
#include "libvirt/owner.h"
#include "libvirt/virsh.h"

#define PATIENCE_NS (20 * NS_PER_S)
#define RETRY_US 50000

bool client_has_domain(const struct arguments *arguments, const char *client)
{
    json_t *owner = owner_find(arguments, client);
    bool is_found = owner;
    json_decref(owner);
    return is_found;
}

/* By the saved definition's record, as a domain may have been attached anew while it runs. */
static const xmlNode *running_disk(const struct domain *domain, const char *client)
{
    const xmlNode *record = record_of_client(domain->saved, client);
    return record ? disk_on_socket(domain->running, xml_get(record, "socket")) : NULL;
}

static int order(const struct domain *domain, const char *command, struct error *error)
{
    return virsh_result(virsh(domain->uri, error, command, "--domain", domain->uuid));
}

static int resize_block(const struct domain *domain, const xmlNode *disk, uint64_t bytes,
                        struct error *error)
{
    char *size = must_format("%lluB", (unsigned long long)bytes);
    int result = virsh_result(virsh(domain->uri, error, "blockresize", "--domain", domain->uuid,
                                    "--path", disk_target(disk), "--size", size));
    free(size);
    return result;
}

/*
 * qemu connects again, and so learns the size, only when it has a request to send. A paused guest
 * sends none, and libvirt has no call that reads a network disk, so qemu's monitor reads a sector.
 */
static int resize_once_connected(const struct domain *domain, const xmlNode *disk, uint64_t bytes,
                                 struct error *error)
{
    char *read = must_format("qemu-io libvirt-%s-storage \"read 0 512\"",
                             xml_get(xml_child(disk, "source"), "index"));
    uint64_t deadline_ns = monotonic_ns() + PATIENCE_NS;
    int result;
    while ((result = virsh_result(virsh(domain->uri, error, "qemu-monitor-command", "--domain",
                                        domain->uuid, "--hmp", read))) == 0 &&
           (result = resize_block(domain, disk, bytes, error)) < 0 && monotonic_ns() < deadline_ns)
        usleep(RETRY_US);
    free(read);
    return result;
}

static int reconnect(const struct arguments *arguments, json_t *outcome, struct error *error)
{
    struct daemon_call call = {
        .request = {.verb = CONTROL_RESIZE, .is_relative = true, .reconnect = true},
        .client = json_text_at(outcome, "name")};
    int result = call_daemon(arguments, &call, error);
    json_put_bool(outcome, "reconnected", result == 0);
    json_decref(call.result);
    return result;
}

/* A guest that was paused before stays so, and no signal leaves another one paused. */
static int tell_paused(const struct arguments *arguments, const struct domain *domain,
                       const xmlNode *disk, json_t *outcome, struct error *error)
{
    sigset_t mask;
    struct error trouble;
    close(hold_quitting_signals(&mask));
    int was_paused = domain_is_listed(domain, "--state-paused", error);
    int result = was_paused == 0 ? order(domain, "suspend", error) : was_paused;
    bool must_resume = was_paused == 0 && result == 0;
    if (result >= 0)
        result =
            reconnect(arguments, outcome, error)
                ?: resize_once_connected(domain, disk, json_count_at(outcome, "size_bytes"), error);
    if (must_resume && order(domain, "resume", &trouble) < 0)
        result = error_set(error, -EIO, "%s", trouble.text);
    sigprocmask(SIG_SETMASK, &mask, NULL);
    return result;
}

int tell_guest_size(const struct arguments *arguments, json_t *outcome, struct error *error)
{
    const char *client = json_text_at(outcome, "name");
    json_t *owner = owner_find(arguments, client);
    struct domain domain = {0};
    struct error cause;
    int result = owner ? domain_open(&domain, json_text_at(owner, "uri"),
                                     json_text_at(owner, "uuid"), &cause)
                       : 0;
    const xmlNode *disk = result == 0 ? running_disk(&domain, client) : NULL;
    if (disk) {
        /* That works at once if qemu has connected since the disk grew. */
        if (resize_block(&domain, disk, json_count_at(outcome, "size_bytes"), &cause) < 0)
            result = tell_paused(arguments, &domain, disk, outcome, &cause);
        json_put_text(outcome, "domain", domain.name);
        json_put_text(outcome, "target", disk_target(disk));
    }
    if (!disk && result == 0 && arguments->options[OPTION_RECONNECT])
        result = reconnect(arguments, outcome, &cause);
    if (disk || result < 0)
        json_put_bool(outcome, "guest_told", result == 0);
    if (result < 0)
        error_set(
            error, result,
            "the disk has its new size, but the guest could not be told: %s\nrun "
            "'nbdcachectl resize %s +0' to try again, or shut the guest down and start it; if "
            "it is paused, run 'virsh resume %s'",
            cause.text, client, json_text_at(owner, "uuid"));
    domain_close(&domain);
    json_decref(owner);
    return result;
}
