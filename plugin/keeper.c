#include "keeper.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <unistd.h>

#define NBDKIT_API_VERSION 2
#include <nbdkit-plugin.h>

#include "common/clock.h"
#include "common/ring/door.h"
#include "confine.h"
#include "door.h"
#include "order.h"

/* Where socket activation puts it. */
#define LISTENING_FD 3
#define BUSY_TICK_MS 5
#define IDLE_TICK_MS 200
/* nbdkit does not tell when a handshake fails, so each is given this long. */
#define HANDSHAKE_NS (3 * NS_PER_S)

enum phase {
    ATTACHED,
    ALONE,
    LINKING,
    SETTLING
};

static struct {
    enum phase phase;
    int door, hatch;
    int silent[2]; /* a pipe that never has input */
    unsigned door_number;
    pthread_t main_thread;
    bool is_orphan;
    uint64_t timeout_ns, outage_began_ns, held_mark, alive_told_ns;
    _Atomic uint64_t arrival_ns;
} keeper;

void keeper_note_arrival(void)
{
    keeper.arrival_ns = monotonic_ns();
}

static void tell(enum door_notice_kind kind, uint32_t value)
{
    send(keeper.door, &(struct door_notice){kind, value}, sizeof(struct door_notice), MSG_NOSIGNAL);
}

static void interrupt(int number)
{
    (void)number;
}

/*
 * Leaves the path or the port to the next daemon. nbdkit goes on polling the descriptor, and its
 * poll keeps the socket open until a signal interrupts it.
 */
static void stop_listening(void)
{
    if (dup3(keeper.silent[0], LISTENING_FD, 0) < 0)
        _exit(EXIT_FAILURE);
    pthread_kill(keeper.main_thread, SIGURG);
}

static void lose_door(void)
{
    if (keeper.hatch < 0 || keeper.timeout_ns == 0)
        _exit(EXIT_FAILURE);
    door_set(-1);
    close(keeper.door);
    keeper.door = -1;
    if (!keeper.is_orphan)
        stop_listening();
    keeper.is_orphan = true;
    if (keeper.phase == ATTACHED)
        keeper.outage_began_ns = monotonic_ns();
    keeper.phase = ALONE;
}

static void take_welcome(uint32_t version, int messages)
{
    if (messages >= 0)
        dup3(messages, STDERR_FILENO, 0);
    if (version != DOOR_VERSION) {
        nbdkit_error("the new daemon is of a release that cannot take guests over; hanging up");
        _exit(EXIT_FAILURE);
    }
    tell(DOOR_HELLO, DOOR_VERSION);
    keeper.door_number = door_set(keeper.door);
    keeper.phase = LINKING;
}

static void take_notice(struct door_notice notice, int fd)
{
    if (notice.kind == DOOR_QUIT)
        _exit(EXIT_SUCCESS);
    if (notice.kind == DOOR_TIMEOUT)
        keeper.timeout_ns = notice.value * NS_PER_MS;
    if (notice.kind == DOOR_WELCOME)
        take_welcome(notice.value, fd);
}

static void read_door(void)
{
    struct door_notice notice;
    union {
        struct cmsghdr header;
        char bytes[CMSG_SPACE(sizeof(int))];
    } space = {0};
    struct msghdr packet = {.msg_iov = &(struct iovec){&notice, sizeof(notice)},
                            .msg_iovlen = 1,
                            .msg_control = &space,
                            .msg_controllen = sizeof(space)};
    int fd = -ECONNRESET;
    ssize_t count = recvmsg(keeper.door, &packet, MSG_CMSG_CLOEXEC);
    if (count > 0 && space.header.cmsg_type == SCM_RIGHTS)
        memcpy(&fd, CMSG_DATA(&space.header), sizeof(fd));
    if (count == 1) {
        door_pass_answer(fd);
        return;
    }
    if (count == sizeof(notice))
        take_notice(notice, fd);
    /* A reset is reported once, ahead of the daemon's last notices. */
    else if (count == 0 || (count < 0 && errno != EINTR && errno != ECONNRESET))
        lose_door();
    if (fd >= 0)
        close(fd);
}

static void open_hatch(void)
{
    keeper.door = accept4(keeper.hatch, NULL, NULL, SOCK_CLOEXEC);
    if (keeper.door < 0 && errno != EINTR && errno != ECONNABORTED)
        _exit(EXIT_FAILURE);
}

static void advance(void)
{
    if (keeper.phase == LINKING && connections_are_linked(keeper.door_number)) {
        keeper.held_mark = order_mark();
        keeper.phase = SETTLING;
        tell(DOOR_LINKED, 0);
    }
    if (keeper.phase == SETTLING && order_has_passed(keeper.held_mark)) {
        keeper.phase = ATTACHED;
        tell(DOOR_SETTLED, 0);
    }
    uint64_t arrival_ns = keeper.arrival_ns, now_ns = monotonic_ns();
    if (keeper.phase == SETTLING && now_ns - keeper.alive_told_ns >= NS_PER_S) {
        keeper.alive_told_ns = now_ns;
        tell(DOOR_ALIVE, 0);
    }
    if (keeper.is_orphan && now_ns - arrival_ns >= HANDSHAKE_NS && connections_are_gone())
        _exit(EXIT_SUCCESS);
    if ((keeper.phase == ALONE || keeper.phase == LINKING) &&
        now_ns - keeper.outage_began_ns >= keeper.timeout_ns) {
        nbdkit_error("the disk did not come back within restart_timeout; hanging up");
        _exit(EXIT_FAILURE);
    }
}

/* A guest that was accepted just before the door ended has one tick to announce itself. */
static void *keep(void *unused)
{
    for (;;) {
        struct pollfd watched = {keeper.door >= 0 ? keeper.door : keeper.hatch, POLLIN, 0};
        bool is_busy = keeper.phase == LINKING || keeper.phase == SETTLING;
        if (poll(&watched, 1, is_busy ? BUSY_TICK_MS : keeper.is_orphan ? IDLE_TICK_MS : -1) <= 0)
            advance();
        else if (keeper.door >= 0)
            read_door();
        else
            open_hatch();
    }
    return unused;
}

static void take_signals(void)
{
    /* On these, nbdkit would answer ESHUTDOWN while it quits. */
    static const int quitting[] = {SIGTERM, SIGINT, SIGQUIT, SIGHUP};
    for (size_t i = 0; i < ARRAY_LENGTH(quitting); i++)
        signal(quitting[i], SIG_DFL);
    sigaction(SIGURG, &(struct sigaction){.sa_handler = interrupt}, NULL);
    /*
     * Debian's nbdkit asks for SIGTERM at its parent's death, even without --exit-with-parent.
     * SIGCONT wakes one that the daemon had just stopped as idle, which would else stay for ever.
     */
    if (keeper.hatch >= 0)
        prctl(PR_SET_PDEATHSIG, SIGCONT);
}

int keeper_start(const struct settings *settings)
{
    pthread_t thread;
    keeper.door = settings->lifeline;
    keeper.hatch = settings->hatch;
    keeper.timeout_ns = settings->timeout_s * NS_PER_S;
    keeper.main_thread = pthread_self();
    keeper.door_number = door_set(keeper.door);
    take_signals();
    int result = settings->door >= 0 ? confine(settings->readable) : 0;
    if (result < 0)
        nbdkit_error("this kernel cannot confine nbdkit fully (%s); serving all the same",
                     strerror(-result));
    if (pipe2(keeper.silent, O_CLOEXEC) < 0) {
        nbdkit_error("cannot make a pipe: %s", strerror(errno));
        return -1;
    }
    int error = pthread_create(&thread, NULL, keep, NULL);
    if (error)
        nbdkit_error("cannot start a thread: %s", strerror(error));
    return error ? -1 : pthread_detach(thread);
}
