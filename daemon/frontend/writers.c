#include "frontend/writers.h"

#include <arpa/inet.h>
#include <errno.h>
#include <stdio.h>
#include <string.h>

#include "device/real_loop.h"

/*
 * The first write of a guest's successor can arrive before the news that the guest has hung up.
 * That write waits this long before it counts as a second writer's.
 */
#define HANDOVER_NS (500 * NS_PER_MS)

struct origin_text origin_text(const struct origin *origin)
{
    struct origin_text result = {"an unknown process"};
    struct in6_addr address;
    char host[INET6_ADDRSTRLEN];
    memcpy(&address, origin->address, sizeof(address));
    if (IN6_IS_ADDR_V4MAPPED(&address))
        inet_ntop(AF_INET, &address.s6_addr32[3], host, sizeof(host));
    else
        inet_ntop(AF_INET6, &address, host, sizeof(host));
    if (origin->kind == ORIGIN_PROCESS)
        snprintf(result.text, sizeof(result.text), "process %u", origin->id);
    else if (origin->kind == ORIGIN_USER)
        snprintf(result.text, sizeof(result.text), "a process of user %u", origin->id);
    else if (origin->kind == ORIGIN_HOST)
        snprintf(result.text, sizeof(result.text), "host %s", host);
    return result;
}

void writers_init(struct writers *writers, const char *name, struct log_limit *log_limit)
{
    *writers = (struct writers){.name = name, .log_limit = log_limit};
}

void writers_set_single(struct writers *writers, bool single_writer)
{
    writers->single_writer = single_writer;
}

bool writers_is_writer(const struct writers *writers, const struct origin *origin)
{
    return writers->has_writer && memcmp(origin, &writers->writer, sizeof(*origin)) == 0;
}

static void appoint_writer(struct writers *writers, const struct origin *origin)
{
    writers->writer = *origin;
    writers->has_writer = true;
    bool is_vague = writers->writer.kind != ORIGIN_PROCESS && writers->writer.kind != ORIGIN_HOST;
    if (writers->single_writer && is_vague && log_limit_allows(writers->log_limit, monotonic_ns()))
        log_warning("client %s: the writer is %s, and single_writer cannot tell it from others "
                    "like it; run nbdkit with this release's plugin, in the guests' pid namespace",
                    writers->name, origin_text(&writers->writer).text);
}

static bool awaits_handover(uint64_t *deadline_ns)
{
    uint64_t now_ns = monotonic_ns();
    if (*deadline_ns == 0)
        *deadline_ns = now_ns + HANDOVER_NS;
    return now_ns < *deadline_ns;
}

static int refuse(struct writers *writers, const struct origin *origin)
{
    writers->refused_writes++;
    if (log_limit_allows(writers->log_limit, monotonic_ns()))
        log_warning("client %s: refused a write from %s, since %s writes to the disk and "
                    "single_writer is set; stop one of them",
                    writers->name, origin_text(origin).text, origin_text(&writers->writer).text);
    return EPERM;
}

int writers_check_change(struct writers *writers, const struct origin *origin,
                         uint64_t *handover_deadline_ns)
{
    if (!writers->has_writer)
        appoint_writer(writers, origin);
    if (writers_is_writer(writers, origin) || (writers->has_conflict && !writers->single_writer))
        return 0;
    if (awaits_handover(handover_deadline_ns))
        return EAGAIN;
    if (writers->single_writer)
        return refuse(writers, origin);
    writers->has_conflict = true;
    log_warning("client %s: %s and %s both write to the disk, which ruins an ordinary file "
                "system; stop one of them, and set single_writer to prevent this",
                writers->name, origin_text(&writers->writer).text, origin_text(origin).text);
    return 0;
}

void writers_vacate(struct writers *writers, bool is_disk_unused)
{
    writers->has_writer = false;
    if (is_disk_unused)
        writers->has_conflict = false;
}
