/* The parts of a datapath, and the two files that join them: feedback.c and transmit.c. */
#pragma once
#include "datapath/hearing.h"
#include "datapath/inbox.h"
#include "datapath/keyring.h"
#include "datapath/scheduler.h"

/* When one link next carries a report, and of what kind. */
typedef struct {
    bool wanted, polling; /* to be sent now; and it asks for an answer */
    bool owed;            /* the latest answer has not gone on this link yet */
    bool asked;           /* something that came on this link waits for one */
    int64_t last_ns, last_poll_ns, last_gauge_ns, last_bulk_ns;
    int64_t gauge_at_ns;                   /* bulk symbols pause until then; 0 if they need not */
    bool hushed;                           /* and so does all else */
    uint64_t paused_bytes;                 /* that the link had sent when the pause began */
    int64_t allowance_ns;                  /* for reports that only repeat what the quickest link carries */
    int64_t answers_ns;                    /* likewise, for those on the quickest link */
    int64_t busy_until_ns;                 /* which binds only for a while after a queue stood */
    int64_t back_ns;                       /* the transit of the reports that come on it, smoothed */
    int64_t proof_began_ns, proof_ends_ns; /* of its last filling with padding, to find its rate */
} rg_link_duties;

typedef struct {
    rg_horizon horizon;
    int64_t far_clock_ns;    /* of the latest report taken; 0 for none */
    int64_t due_ns, last_ns; /* of our next report, and our last */
    int64_t awaited_ns;      /* since when we expect a report; 0 if we do not */
    int64_t last_poll_ns, last_symbol_ns;
    unsigned far_haste; /* what the far end's bulk symbols ask for, while they keep coming */
    int64_t far_haste_until_ns;
    rg_link_duties links[RG_MAX_LINKS];
} rg_reporting;

typedef struct {
    uint32_t bytes;
    uint8_t data[RG_MAX_NOTE_BYTES];
} rg_note;

/* The low bits of a note's lead byte. Others are ignored, which leaves room for later releases. */
enum { RG_NOTE_MESSAGE, RG_NOTE_PADDING, RG_NOTE_TYPES = 8 };

struct rg_datapath {
    rg_settings settings;
    rg_statistics statistics;
    rg_keyring keyring;
    uint64_t key_changes, peer; /* as last acted on */
    rg_scheduler scheduler;
    rg_inbox inbox;
    rg_hearing hearing[RG_MAX_LINKS]; /* by the far end's numbers */
    rg_reporting reporting;
    bool news; /* for the scheduler */
    rg_note outgoing_note, incoming_note;
    int64_t deadline_ns;
};

/* feedback.c */
void rg_feedback_restart(rg_datapath *datapath, int64_t now_ns);
/* A datagram on this link asks for a report. */
void rg_feedback_ask(rg_datapath *datapath, uint32_t link, unsigned haste);
void rg_feedback_take(rg_datapath *datapath, uint32_t link, const rg_report *report, int64_t arrival_ns,
                      int64_t now_ns);
/* Settles the link's flights that are passed or overdue, or else all of them. */
void rg_feedback_settle(rg_datapath *datapath, uint32_t link, bool all, int64_t now_ns);
/* Whether there has been nothing to send for a while. */
bool rg_feedback_is_idle(const rg_datapath *datapath, int64_t now_ns);
/* Chooses the haste, and marks the links that should carry a report now. */
void rg_feedback_plan(rg_datapath *datapath, int64_t now_ns);
/* Writes a report for this link and returns its length. */
size_t rg_feedback_write(rg_datapath *datapath, uint32_t link, bool gauge, uint8_t *out, int64_t drained_ns,
                         int64_t now_ns);

/* transmit.c: false if the link has nothing to send. */
bool rg_transmit(rg_datapath *datapath, uint32_t link, rg_burst *burst, int64_t drained_ns, int64_t now_ns);
