#include "common/unix_socket.h"

#include <errno.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

union fd_space {
    struct cmsghdr header;
    char bytes[CMSG_SPACE(sizeof(int))];
};

static int prepare(const char *path, struct sockaddr_un *address)
{
    *address = (struct sockaddr_un){.sun_family = AF_UNIX};
    if (strlen(path) > SOCKET_PATH_MAX)
        return -ENAMETOOLONG;
    memcpy(address->sun_path, path, strlen(path));
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    return fd < 0 ? -errno : fd;
}

static int fail(int fd)
{
    int result = -errno;
    close(fd);
    return result;
}

int socket_connect(const char *path)
{
    struct sockaddr_un address;
    int fd = prepare(path, &address);
    if (fd >= 0 && connect(fd, (struct sockaddr *)&address, sizeof(address)) < 0)
        return fail(fd);
    return fd;
}

int socket_listen(const char *path)
{
    struct sockaddr_un address;
    struct stat status;
    int fd = prepare(path, &address);
    if (fd < 0)
        return fd;
    if (lstat(path, &status) == 0 && S_ISSOCK(status.st_mode))
        unlink(path);
    if (bind(fd, (struct sockaddr *)&address, sizeof(address)) < 0 || chmod(path, 0600) < 0 ||
        listen(fd, SOMAXCONN) < 0)
        return fail(fd);
    return fd;
}

int socket_send_with_fd(int socket, const void *message, size_t length, int fd)
{
    union fd_space space = {0};
    struct iovec part = {(void *)message, length};
    struct msghdr header = {
        .msg_iov = &part, .msg_iovlen = 1, .msg_control = &space, .msg_controllen = sizeof(space)};
    space.header.cmsg_level = SOL_SOCKET;
    space.header.cmsg_type = SCM_RIGHTS;
    space.header.cmsg_len = CMSG_LEN(sizeof(int));
    memcpy(CMSG_DATA(&space.header), &fd, sizeof(int));
    return sendmsg(socket, &header, MSG_NOSIGNAL) < 0 ? -errno : 0;
}

int socket_receive_with_fd(int socket, void *message, size_t length)
{
    union fd_space space = {0};
    struct iovec part = {message, length};
    struct msghdr header = {
        .msg_iov = &part, .msg_iovlen = 1, .msg_control = &space, .msg_controllen = sizeof(space)};
    ssize_t received;
    do
        received = recvmsg(socket, &header, MSG_CMSG_CLOEXEC);
    while (received < 0 && errno == EINTR);
    if (received < 0)
        return -errno;
    if (space.header.cmsg_type != SCM_RIGHTS || space.header.cmsg_len != CMSG_LEN(sizeof(int)))
        return -ECONNRESET;
    int fd;
    memcpy(&fd, CMSG_DATA(&space.header), sizeof(int));
    if ((size_t)received == length)
        return fd;
    close(fd);
    return -EPROTO;
}
