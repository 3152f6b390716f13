#include "device/real_loop.h"

#include <errno.h>
#include <string.h>

#include "common/log.h"

#define URING_ENTRIES 1024U
/* The kernel's default is a few for each core, which one hung disk could use up. */
#define URING_WORKERS 8192U
/* A chain of tasks runs without a system call between its links, but not for ever. */
#define TASK_ROUNDS 8

static uint64_t now_ns(struct loop *loop)
{
    (void)loop;
    return monotonic_ns();
}

static bool reap(struct real_loop *real)
{
    struct io_uring_cqe *cqe;
    unsigned count = 0;
    for (; real->has_uring && count < URING_ENTRIES && io_uring_peek_cqe(&real->uring, &cqe) == 0;
         count++) {
        struct uring_request *request = io_uring_cqe_get_data(cqe);
        int result = cqe->res;
        io_uring_cqe_seen(&real->uring, cqe);
        real->in_flight--;
        request->done(request, result);
    }
    return count > 0;
}

/* False if the kernel left some for later. */
static bool submit(struct real_loop *real)
{
    if (!real->has_uring || io_uring_sq_ready(&real->uring) == 0)
        return true;
    real->submissions++;
    int result = io_uring_submit(&real->uring);
    INVARIANT(result >= 0 || result == -EAGAIN || result == -EBUSY || result == -EINTR ||
              result == -ENOMEM);
    return io_uring_sq_ready(&real->uring) == 0;
}

struct io_uring_sqe *real_loop_sqe(struct real_loop *real)
{
    struct io_uring_sqe *sqe = io_uring_get_sqe(&real->uring);
    if (!sqe) {
        submit(real);
        sqe = io_uring_get_sqe(&real->uring);
    }
    real->in_flight += sqe != NULL;
    return sqe;
}

static void poll_all(struct real_loop *real, bool last)
{
    LIST_FOR_EACH_SAFE (node, &real->pollers) {
        struct poller *poller = CONTAINER_OF(node, struct poller, link);
        poller->poll(poller, last);
    }
}

static void wait_for_events(struct real_loop *real, bool may_sleep)
{
    if (may_sleep && list_is_empty(&real->loop.ready))
        poll_all(real, true);
    uint64_t due_ns = may_sleep ? loop_next_due(&real->loop) : 0;
    uint64_t now = due_ns == 0 || due_ns == LOOP_NEVER ? 0 : monotonic_ns();
    if (due_ns != LOOP_NEVER && due_ns > now) {
        ev_now_update(real->ev);
        ev_timer_set(&real->alarm, (double)(due_ns - now) / NS_PER_S, 0);
        ev_timer_start(real->ev, &real->alarm);
    }
    ev_run(real->ev, due_ns > now ? EVRUN_ONCE : EVRUN_NOWAIT);
    ev_timer_stop(real->ev, &real->alarm);
}

static bool finds_work(void *context)
{
    struct real_loop *real = context;
    poll_all(real, false);
    return reap(real) || !list_is_empty(&real->loop.ready);
}

static void turn(struct loop *loop)
{
    struct real_loop *real = CONTAINER_OF(loop, struct real_loop, loop);
    bool submitted = submit(real);
    bool has_work = reap(real) || !submitted || !list_is_empty(&loop->ready);
    if (!has_work && real->has_uring && real->in_flight <= 1 && !list_is_empty(&real->pollers))
        has_work = spin_until(&real->spins[real->in_flight], finds_work, real);
    wait_for_events(real, !has_work);
    reap(real);
    poll_all(real, false);
    loop_run_tasks(loop);
    for (int round = 1; round < TASK_ROUNDS && !list_is_empty(&loop->ready); round++)
        loop_run_tasks(loop);
}

/* These watchers only end the sleep; the turn does the work. */
static void on_alarm(struct ev_loop *ev, ev_timer *watcher, int events)
{
    (void)ev, (void)watcher, (void)events;
}

static void on_uring(struct ev_loop *ev, ev_io *watcher, int events)
{
    (void)ev, (void)watcher, (void)events;
}

void real_loop_hand_back(struct real_loop *real, struct job *job)
{
    pthread_mutex_lock(&real->lock);
    list_append(&real->finished_jobs, &job->link);
    ev_async_send(real->ev, &real->jobs_ready);
    pthread_mutex_unlock(&real->lock);
}

static void finish_jobs(struct real_loop *real)
{
    struct list finished;
    list_init(&finished);
    pthread_mutex_lock(&real->lock);
    list_splice(&finished, &real->finished_jobs);
    pthread_mutex_unlock(&real->lock);
    for (struct list *node; (node = list_pop(&finished));) {
        struct job *job = CONTAINER_OF(node, struct job, link);
        job->done(job);
    }
}

static void on_jobs(struct ev_loop *ev, ev_async *watcher, int events)
{
    (void)ev, (void)events;
    finish_jobs(CONTAINER_OF(watcher, struct real_loop, jobs_ready));
}

static void start_uring(struct real_loop *real)
{
    int result = io_uring_queue_init(URING_ENTRIES, &real->uring, 0);
    if (result == 0 && !(real->uring.features & IORING_FEAT_NATIVE_WORKERS)) {
        io_uring_queue_exit(&real->uring);
        result = -ENOTSUP;
    }
    if (result < 0) {
        log_warning("io_uring is not available (%s); falling back to threads, which is slower",
                    strerror(-result));
        return;
    }
    unsigned workers[2] = {URING_WORKERS, 0};
    io_uring_register_iowq_max_workers(&real->uring, workers);
    real->has_uring = true;
    ev_io_init(&real->uring_ready, on_uring, real->uring.ring_fd, EV_READ);
    ev_io_start(real->ev, &real->uring_ready);
}

void real_loop_init(struct real_loop *real, bool use_uring)
{
    *real = (struct real_loop){.ev = ev_default_loop(EVFLAG_NOENV)};
    INVARIANT(real->ev);
    loop_init(&real->loop, now_ns, turn);
    list_init(&real->pollers);
    list_init(&real->finished_jobs);
    pthread_mutex_init(&real->lock, NULL);
    ev_init(&real->alarm, on_alarm);
    ev_async_init(&real->jobs_ready, on_jobs);
    ev_async_start(real->ev, &real->jobs_ready);
    if (use_uring)
        start_uring(real);
}

void real_loop_destroy(struct real_loop *real)
{
    if (real->has_uring)
        io_uring_queue_exit(&real->uring);
    ev_loop_destroy(real->ev);
    pthread_mutex_destroy(&real->lock);
}
