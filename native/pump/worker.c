#include "pump/worker.h"

#include <pthread.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/prctl.h>

#include "pump/clock.h"

enum { RING_JOBS = 16 }; /* of 64 kB each: under a millisecond at 10 Gbit/s */

struct rg_worker {
    rg_work work;
    pthread_t thread;
    sem_t submitted, done; /* each hands a job's memory to the other thread */
    atomic_bool stopping;
    size_t oldest, next; /* the owner's: jobs from `oldest` on are not finished */
    int64_t cpu_ns;
    uint8_t *ring;
};

static void *job_at(const rg_worker *worker, size_t number) {
    return worker->ring + number % RING_JOBS * worker->work.job_bytes;
}

static void await(sem_t *semaphore) {
    while (sem_wait(semaphore) < 0) /* the process was stopped and continued */
        continue;
}

static void *run(void *argument) {
    rg_worker *worker = argument;
    prctl(PR_SET_NAME, "writer");
    for (size_t number = 0; await(&worker->submitted), !worker->stopping; number++) {
        worker->work.run(worker->work.context, job_at(worker, number));
        sem_post(&worker->done);
    }
    return NULL;
}

static void release(rg_worker *worker) {
    sem_destroy(&worker->submitted);
    sem_destroy(&worker->done);
    free(worker->ring);
    free(worker);
}

rg_worker *rg_worker_new(rg_work work) {
    rg_worker *worker = calloc(1, sizeof *worker);
    if (!worker)
        return NULL;
    worker->work = work;
    sem_init(&worker->submitted, 0, 0);
    sem_init(&worker->done, 0, 0);
    if ((worker->ring = calloc(RING_JOBS, work.job_bytes)) &&
        !pthread_create(&worker->thread, NULL, run, worker))
        return worker;
    release(worker);
    return NULL;
}

void rg_worker_free(rg_worker *worker) {
    rg_worker_collect(worker, true);
    worker->stopping = true;
    sem_post(&worker->submitted);
    pthread_join(worker->thread, NULL);
    release(worker);
}

/* Returns whether there was one. */
static bool finish_oldest(rg_worker *worker, bool waits) {
    if (worker->oldest == worker->next)
        return false;
    if (waits)
        await(&worker->done);
    else if (sem_trywait(&worker->done) < 0)
        return false;
    worker->work.finish(worker->work.context, job_at(worker, worker->oldest++));
    return true;
}

void *rg_worker_next_job(rg_worker *worker) {
    if (worker->next - worker->oldest == RING_JOBS)
        finish_oldest(worker, true);
    return job_at(worker, worker->next);
}

void rg_worker_submit(rg_worker *worker) {
    worker->next++;
    sem_post(&worker->submitted);
}

void rg_worker_collect(rg_worker *worker, bool all) {
    while (finish_oldest(worker, all))
        continue;
}

int64_t rg_worker_take_cpu_ns(rg_worker *worker) {
    clockid_t clock;
    int64_t before_ns = worker->cpu_ns;
    if (!pthread_getcpuclockid(worker->thread, &clock))
        worker->cpu_ns = rg_clock_ns(clock);
    return worker->cpu_ns - before_ns;
}
