#include "common/tcp.h"

#include <arpa/inet.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "common/inherited.h"

union endpoint {
    struct sockaddr any;
    struct sockaddr_in v4;
    struct sockaddr_in6 v6;
};

static bool decode(const char *text, union endpoint *endpoint)
{
    char host[INET6_ADDRSTRLEN], digits[6], rest;
    bool is_v6 = sscanf(text, "[%45[^]]]:%5[0-9]%c", host, digits, &rest) == 2;
    if (!is_v6 && sscanf(text, "%45[^:]:%5[0-9]%c", host, digits, &rest) != 2)
        return false;
    unsigned long port = strtoul(digits, NULL, 10);
    if (port == 0 || port > UINT16_MAX)
        return false;
    if (is_v6) {
        endpoint->v6 = (struct sockaddr_in6){.sin6_family = AF_INET6, .sin6_port = htons(port)};
        return inet_pton(AF_INET6, host, &endpoint->v6.sin6_addr) == 1;
    }
    endpoint->v4 = (struct sockaddr_in){.sin_family = AF_INET, .sin_port = htons(port)};
    return inet_pton(AF_INET, strcmp(host, "localhost") == 0 ? "127.0.0.1" : host,
                     &endpoint->v4.sin_addr) == 1;
}

bool tcp_parse(const char *text, struct tcp_address *address)
{
    union endpoint endpoint;
    snprintf(address->text, sizeof(address->text), "%s", text);
    return decode(text, &endpoint);
}

int tcp_listen(const struct tcp_address *address)
{
    static const int on = 1;
    union endpoint endpoint;
    if (!decode(address->text, &endpoint))
        return -EINVAL;
    int fd = inherited_take(address->text);
    if (fd >= 0)
        return fd;
    fd = socket(endpoint.any.sa_family, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return -errno;
    setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &on, sizeof(on));
    /* Connections inherit keepalive, so that one whose host has vanished ends. */
    setsockopt(fd, SOL_SOCKET, SO_KEEPALIVE, &on, sizeof(on));
    if (bind(fd, &endpoint.any, sizeof(endpoint)) == 0 && listen(fd, SOMAXCONN) == 0)
        return fd;
    int result = -errno;
    close(fd);
    return result;
}
