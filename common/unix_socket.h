/* Stream sockets named by a path. Results are descriptors or negative errnos. */
#pragma once

#include <sys/types.h>

#include "common/util.h"

#define SOCKET_PATH_MAX 107U

int socket_connect(const char *path);
/* Replaces a socket left at the path. Only the owner can connect until the mode is changed. */
int socket_listen(const char *path);
int socket_send_with_fd(int socket, const void *message, size_t length, int fd);
/* Gives the descriptor that came with a message of exactly that length. */
int socket_receive_with_fd(int socket, void *message, size_t length);
