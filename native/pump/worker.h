/* A thread that runs jobs in order, from a ring that one other thread fills and empties. */
#pragma once
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

typedef struct rg_worker rg_worker;

typedef struct {
    size_t job_bytes;
    void (*run)(void *context, void *job);    /* on the worker's thread */
    void (*finish)(void *context, void *job); /* afterwards, on the owner's */
    void *context;
} rg_work;

/* The thread inherits the caller's priority and signal mask. NULL if it cannot start. */
rg_worker *rg_worker_new(rg_work work);
/* Finishes every job first. */
void rg_worker_free(rg_worker *worker);

/* Room for the next job, and the same again until that is submitted. Waits while the ring is full. */
void *rg_worker_next_job(rg_worker *worker);
void rg_worker_submit(rg_worker *worker);
/* Finishes the jobs that have been run; with `all`, it waits for the others too. */
void rg_worker_collect(rg_worker *worker, bool all);
/* The thread's processor time since the last call. */
int64_t rg_worker_take_cpu_ns(rg_worker *worker);
