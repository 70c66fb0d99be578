/* Decides which symbols a link sends next, and when to cut a block.
 *
 * A link with room sends what the open blocks need (need.h), oldest block first.
 * When no open block needs a symbol, a new one is cut from what is queued at that moment. When nothing is
 * queued either, the spare capacity buys latency: a margin of repair for the blocks on lossy links.
 * One way, there is no `missing`: each block gets a fixed number of symbols, spread over time.
 */
#pragma once
#include "datapath/outbox.h"
#include "datapath/survey.h"

typedef enum { RG_SCAN_EXPRESS, RG_SCAN_BULK, RG_SCAN_MARGIN, RG_SCANS } rg_scan;

typedef struct {
    const rg_settings *settings;
    rg_statistics *statistics;
    rg_link links[RG_MAX_LINKS];
    rg_survey survey;
    rg_queues queues;
    rg_outbox outbox;
    uint32_t far_window_bytes;
    unsigned haste; /* what symbols ask for; feedback.c chooses it */
    bool gave_up;   /* on a block, which the far end should hear of; the caller clears this */
    uint32_t scans[RG_MAX_LINKS][RG_SCANS];  /* no block before this needs anything, until news come */
    int64_t copy_allowance_ns[RG_MAX_LINKS]; /* for second copies of express blocks */
    double margin_allowance_bytes;
    int64_t next_cut_ns, window_full_since_ns;
} rg_scheduler;

/* So many symbols of one block. */
typedef struct {
    rg_lane lane;
    uint32_t number, count;
    rg_out_block *block;
    rg_scan scan;
} rg_task;

/* Takes stock of the links. `news` says that a report came or a flight was written off. */
void rg_scheduler_prepare(rg_scheduler *scheduler, bool news, int64_t now_ns, int64_t *deadline_ns);
bool rg_scheduler_has_work(const rg_scheduler *scheduler);
/* False if the link has nothing to do in this lane. The caller may send less than the task. */
bool rg_scheduler_next(rg_scheduler *scheduler, uint32_t link, rg_lane lane, rg_task *task, int64_t now_ns,
                       int64_t *deadline_ns);
/* Books one symbol of the task as sent, and returns its ESI. */
uint32_t rg_scheduler_take(rg_scheduler *scheduler, uint32_t link, const rg_task *task, int64_t now_ns);

/* cutting.c: the lane's next block, if one may be cut now. */
rg_out_block *rg_scheduler_cut(rg_scheduler *scheduler, rg_lane lane, int64_t now_ns, int64_t *deadline_ns);
/* The largest bulk block that it would cut now. */
uint32_t rg_scheduler_block_bytes(const rg_scheduler *scheduler);

/* oneway.c */
uint32_t rg_oneway_quota(const rg_settings *settings, const rg_out_block *block);
bool rg_oneway_next(rg_scheduler *scheduler, uint32_t link, rg_task *task, int64_t now_ns,
                    int64_t *deadline_ns);
void rg_oneway_retire(rg_scheduler *scheduler, int64_t now_ns, int64_t *deadline_ns);
