#include "door.h"

#include <errno.h>
#include <pthread.h>
#include <sys/socket.h>
#include <unistd.h>

#include "common/clock.h"

#define DYING_NS (500 * NS_PER_MS)

static pthread_mutex_t one_knock = PTHREAD_MUTEX_INITIALIZER, lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static int door = -1, answer;
static unsigned current;
static bool awaits_answer;

int door_knock(unsigned *number)
{
    pthread_mutex_lock(&one_knock);
    pthread_mutex_lock(&lock);
    for (awaits_answer = true; awaits_answer;) {
        *number = current;
        if (door >= 0)
            send(door, "", 1, MSG_NOSIGNAL | MSG_DONTWAIT);
        while (awaits_answer && *number == current)
            pthread_cond_wait(&changed, &lock);
    }
    int socket = answer;
    pthread_mutex_unlock(&lock);
    pthread_mutex_unlock(&one_knock);
    return socket;
}

bool door_was_lost(unsigned number)
{
    uint64_t deadline_ns = monotonic_ns() + DYING_NS;
    struct timespec deadline = {(time_t)(deadline_ns / NS_PER_S), (long)(deadline_ns % NS_PER_S)};
    pthread_mutex_lock(&lock);
    while (number == current &&
           pthread_cond_clockwait(&changed, &lock, CLOCK_MONOTONIC, &deadline) != ETIMEDOUT)
        continue;
    bool was_lost = number != current;
    pthread_mutex_unlock(&lock);
    return was_lost;
}

unsigned door_set(int fd)
{
    pthread_mutex_lock(&lock);
    door = fd;
    unsigned number = ++current;
    pthread_cond_broadcast(&changed);
    pthread_mutex_unlock(&lock);
    return number;
}

void door_pass_answer(int socket)
{
    pthread_mutex_lock(&lock);
    if (awaits_answer)
        answer = socket;
    else if (socket >= 0)
        close(socket);
    awaits_answer = false;
    pthread_cond_broadcast(&changed);
    pthread_mutex_unlock(&lock);
}
