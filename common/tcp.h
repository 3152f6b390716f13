/* Addresses to listen on. They are numeric, so that nothing waits for a name server. */
#pragma once

#include "common/util.h"

struct tcp_address {
    char text[80]; /* "192.0.2.1:10809" or "[::1]:10809"; empty: none */
};

/* "localhost" stands for 127.0.0.1. */
bool tcp_parse(const char *text, struct tcp_address *address);
/* A descriptor, or a negative errno. */
int tcp_listen(const struct tcp_address *address);
