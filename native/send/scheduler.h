/* The sender's state, and the table of operations behind which each mode decides what a link sends next. */
#pragma once
#include "send/budget.h"
#include "send/outbox.h"
#include "send/path_set.h"

typedef struct rg_mode rg_mode;

typedef struct {
    const rg_mode *mode;
    const rg_settings *settings;
    rg_statistics *statistics;
    rg_link links[RG_MAX_LINKS];
    rg_path_set paths;
    rg_queues queues;
    rg_outbox outbox;
    uint32_t far_window_bytes;
    unsigned ack_delay; /* what symbols ask for; feedback.c chooses it */
    bool loaded;        /* bulk traffic goes one way or the other; likewise */
    bool gave_up;       /* on a block, which the far end should hear of; the caller clears this */
    /* By link, lane and eagerness: no block before this needs anything, until news come. */
    uint32_t scans[RG_MAX_LINKS][RG_LANES][2];
    int64_t finish_ns[RG_LANES]; /* send/path_set.h explains it */
    rg_budget budgets[RG_LANES];
    int64_t small_blocks_ns[RG_LANES]; /* a token bucket */
    int64_t next_cut_ns, window_full_since_ns;
} rg_scheduler;

/* So many symbols of one block. */
typedef struct {
    rg_lane lane;
    uint32_t number, count;
    rg_out_block *block;
    bool ahead_of_need;
} rg_task;

typedef struct rg_outlook rg_outlook;

struct rg_mode {
    bool acked;            /* the far end reports what arrives */
    bool coded;            /* else it keeps to one link, and sends source symbols only */
    bool acks_at_once;     /* it waits for each datagram's report */
    bool probes_lit_links; /* it cannot repair, so it has to see a fade before its packets do */
    /* The largest block that it would cut now. */
    rg_cut (*plan_cut)(const rg_scheduler *scheduler, rg_lane lane);
    /* False if the link has nothing to do in the express lane, or else in any other. The caller may send less
     * than the task. */
    bool (*next)(rg_scheduler *scheduler, uint32_t link, bool express, rg_task *task, int64_t now_ns,
                 int64_t *deadline_ns);
    /* With feedback: counts the symbols that a link should send for the task's block. May give it up. */
    void (*need)(rg_scheduler *scheduler, const rg_outlook *view, rg_task *task);
    /* Without: closes the blocks that are sent in full. */
    void (*retire)(rg_scheduler *scheduler, int64_t now_ns, int64_t *deadline_ns);
};

extern const rg_mode rg_soft_mode, rg_one_way_mode, rg_hard_mode, rg_arq_mode;

/* After any change of the settings. */
void rg_scheduler_choose_mode(rg_scheduler *scheduler);
/* Takes stock of the links. `news` says that a report came or a sent packet was declared lost. */
void rg_scheduler_prepare(rg_scheduler *scheduler, bool news, int64_t now_ns, int64_t *deadline_ns);
bool rg_scheduler_lane_has_work(const rg_scheduler *scheduler, rg_lane lane);
/* In any lane but the express one; and in any at all. */
bool rg_scheduler_has_bulk(const rg_scheduler *scheduler);
bool rg_scheduler_has_work(const rg_scheduler *scheduler);
/* Whether the link should take a symbol of this lane now, if it has room. */
bool rg_scheduler_allows(const rg_scheduler *scheduler, uint32_t link, rg_lane lane, int64_t now_ns);
/* What a symbol of this block takes on the link. */
uint32_t rg_scheduler_wire_bytes(const rg_scheduler *scheduler, uint32_t link, const rg_out_block *block);
/* Books one symbol of the task as sent, and returns its ESI. */
uint32_t rg_scheduler_take(rg_scheduler *scheduler, uint32_t link, const rg_task *task, int64_t now_ns);
