#include "device/workers.h"

#include <signal.h>
#include <stdlib.h>

#include "common/memory.h"

struct workers {
    struct real_loop *real;
    pthread_mutex_t lock;
    pthread_cond_t has_work;
    struct list jobs;
    unsigned queued, idle;
    bool stopping;
    unsigned most_threads, thread_count;
    pthread_t threads[];
};

static void *work(void *argument)
{
    struct workers *workers = argument;
    pthread_mutex_lock(&workers->lock);
    while (!workers->stopping) {
        struct list *node = list_pop(&workers->jobs);
        if (!node) {
            workers->idle++;
            pthread_cond_wait(&workers->has_work, &workers->lock);
            workers->idle--;
            continue;
        }
        workers->queued--;
        pthread_mutex_unlock(&workers->lock);
        struct job *job = CONTAINER_OF(node, struct job, link);
        job->run(job);
        real_loop_hand_back(workers->real, job);
        pthread_mutex_lock(&workers->lock);
    }
    pthread_mutex_unlock(&workers->lock);
    return NULL;
}

struct workers *workers_new(struct real_loop *real, unsigned most_threads)
{
    struct workers *workers = must_calloc(1, sizeof(*workers) + most_threads * sizeof(pthread_t));
    workers->real = real;
    workers->most_threads = most_threads;
    pthread_mutex_init(&workers->lock, NULL);
    pthread_cond_init(&workers->has_work, NULL);
    list_init(&workers->jobs);
    return workers;
}

/* Signals belong to the loop's thread. */
static void add_thread(struct workers *workers)
{
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    if (pthread_create(&workers->threads[workers->thread_count], NULL, work, workers) == 0)
        workers->thread_count++;
    else if (workers->thread_count == 0)
        out_of_memory();
    pthread_sigmask(SIG_SETMASK, &before, NULL);
}

void workers_submit(struct workers *workers, struct job *job)
{
    pthread_mutex_lock(&workers->lock);
    list_append(&workers->jobs, &job->link);
    bool short_handed = ++workers->queued > workers->idle;
    pthread_mutex_unlock(&workers->lock);
    pthread_cond_signal(&workers->has_work);
    if (short_handed && workers->thread_count < workers->most_threads)
        add_thread(workers);
}

void workers_free(struct workers *workers)
{
    pthread_mutex_lock(&workers->lock);
    workers->stopping = true;
    pthread_cond_broadcast(&workers->has_work);
    pthread_mutex_unlock(&workers->lock);
    for (unsigned i = 0; i < workers->thread_count; i++)
        pthread_join(workers->threads[i], NULL);
    pthread_cond_destroy(&workers->has_work);
    pthread_mutex_destroy(&workers->lock);
    free(workers);
}
