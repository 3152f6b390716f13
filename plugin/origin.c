#include "origin.h"

#include <netinet/in.h>
#include <string.h>
#include <sys/stat.h>

#define NBDKIT_API_VERSION 2
#include <nbdkit-plugin.h>

uint64_t own_pid_namespace(void)
{
    struct stat status;
    return stat("/proc/self/ns/pid", &status) == 0 ? status.st_ino : 0;
}

/* A process outside this pid namespace has no id in it, which leaves only its user to go by. */
static struct origin local_origin(uint64_t pid_namespace)
{
    int64_t pid = nbdkit_peer_pid(), id = pid > 0 ? pid : nbdkit_peer_uid();
    if (id < 0)
        return (struct origin){0};
    return (struct origin){.kind = pid > 0 ? ORIGIN_PROCESS : ORIGIN_USER,
                           .id = (uint32_t)id,
                           .pid_namespace = pid_namespace};
}

/* The port is left out, since each connection of one guest has its own. */
struct origin origin_of_peer(uint64_t pid_namespace)
{
    union {
        struct sockaddr any;
        struct sockaddr_in v4;
        struct sockaddr_in6 v6;
        struct sockaddr_storage room;
    } peer = {0};
    socklen_t length = sizeof(peer);
    struct origin origin = {0};
    int family = nbdkit_peer_name(&peer.any, &length) == 0 ? peer.any.sa_family : AF_UNSPEC;
    if (family == AF_UNIX)
        return local_origin(pid_namespace);
    if (family == AF_INET6) {
        origin.kind = ORIGIN_HOST;
        memcpy(origin.address, &peer.v6.sin6_addr, sizeof(origin.address));
    } else if (family == AF_INET) {
        origin = (struct origin){.kind = ORIGIN_HOST, .address = {[10] = 0xff, 0xff}};
        memcpy(origin.address + 12, &peer.v4.sin_addr, sizeof(peer.v4.sin_addr));
    }
    return origin;
}
