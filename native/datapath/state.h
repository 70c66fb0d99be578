/* The parts of a datapath. */
#pragma once
#include "crypto/keyring.h"
#include "datapath/delivery.h"
#include "datapath/precoded.h"
#include "datapath/window.h"
#include "receive/ack_tracker.h"
#include "receive/inbox.h"
#include "send/scheduler.h"

/* When one link next carries a report, and of what kind. */
typedef struct {
    bool wanted, polling; /* to be sent now; and it asks for an answer */
    bool owed;            /* the latest answer has not gone on this link yet */
    bool asked;           /* something that came on this link waits for one */
    int64_t last_ns, last_poll_ns, last_bulk_ns;
    int64_t bucket_ns;     /* for reports that only repeat what the quickest link carries */
    int64_t answers_ns;    /* likewise, for those on the quickest link */
    int64_t busy_until_ns; /* which binds only for a while after a queue stood */
    int64_t back_ns;       /* the transit of the reports that come on it, smoothed */
} rg_link_duties;

typedef struct {
    rg_horizon horizon;
    int64_t far_clock_ns;    /* of the latest report taken; 0 for none */
    int64_t due_ns, last_ns; /* of our next report, and our last */
    int64_t awaited_ns;      /* since when we expect a report; 0 if we do not */
    int64_t leeway_ns;       /* of the next */
    int64_t last_poll_ns, last_symbol_ns;
    int64_t awake_until_ns;   /* the traffic of both directions has paid for heartbeats until then */
    unsigned light_ack_delay; /* what a steady flow of express symbols asks for */
    bool far_reads_short;     /* symbols, also in a report */
    unsigned far_ack_delay;   /* what the far end's bulk symbols ask for, while they keep coming */
    int64_t far_ack_delay_until_ns;
    rg_link_duties links[RG_MAX_LINKS];
} rg_reporting;

typedef struct {
    uint32_t bytes;
    uint8_t data[RG_MAX_CONTROL_BYTES];
} rg_control;

/* The low bits of a control message's lead byte. Others are ignored, which leaves room for later releases. */
enum { RG_CONTROL_MESSAGE, RG_CONTROL_PADDING, RG_CONTROL_TYPES = 8 };

typedef struct rg_datapath {
    rg_settings settings; /* with the window as it is now */
    rg_window window;
    rg_statistics statistics;
    rg_keyring keyring;
    uint64_t key_changes, peer; /* as last acted on */
    uint64_t meetings;
    rg_scheduler scheduler;
    rg_inbox inbox;
    rg_delivery delivery;
    rg_precoded precoded;
    rg_ack_tracker ack_tracker[RG_MAX_LINKS]; /* by the far end's numbers */
    rg_reporting reporting;
    bool news; /* for the scheduler */
    rg_control outgoing_control, incoming_control;
    int64_t deadline_ns;
} rg_datapath;
