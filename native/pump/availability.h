/* Whether a tunnel and its links are up, and the time that they have not been. No I/O.
 *
 * A link is up while full frames get through it. The tunnel comes up with its first link, and goes down when
 * all have been dark for the hold-down time, or at once when it is blocked or the far end has left. A change
 * is dated from when the darkness began, not from when it was judged.
 */
#pragma once
#include "datapath/datapath.h"

typedef struct {
    rg_link_role role;    /* in force; RG_LINK_CLOSED if there is no such link */
    bool usable;          /* this host can send and receive on it */
    uint64_t alarm_bytes; /* passing this total of sent and received bytes is a change; 0 for none */
} rg_link_terms;

/* What only the control plane knows. */
typedef struct {
    int64_t hold_down_ns;
    int64_t busy_ns;   /* the time between two reports of RG_NEWS_BUSY; 0 for none */
    bool only_listens; /* the receiver of a one-way tunnel */
    bool blocked;      /* either end's port passes no traffic */
    bool left;         /* the far end has said goodbye */
    rg_link_terms links[RG_MAX_LINKS];
} rg_terms;

typedef struct {
    bool up;
    bool heard;         /* the far end's heartbeats arrive on it */
    int64_t changed_ns; /* of `up` */
    int64_t dark_ns;    /* the total time that it was not up */
    int64_t down_ns;    /* of that, the time that others carried */
    uint64_t passed_alarm_bytes;
} rg_link_availability;

/* Zeroed at first. */
typedef struct {
    bool up;
    bool silent;        /* every link has been dark for longer than a fade */
    bool busy;          /* as last reported */
    bool still;         /* no packet has passed for some seconds, so the next one is a change */
    int64_t changed_ns; /* of `up`; 0 until it first comes up */
    uint64_t outages, errored_s;
    int64_t unavailable_ns; /* in outages */
    int64_t degraded_ns;    /* up, with an active link down */
    rg_link_availability links[RG_MAX_LINKS];

    int64_t updated_ns, deadline_ns;
    /* As of the last update, or the last turn of busy_ns. */
    int64_t keyed_ns, moved_ns, errored_second, busy_turn;
    uint64_t key_state, packets, errors, bytes, losses;
    bool dozing;
} rg_availability;

enum {
    RG_NEWS_CHANGE = 1, /* of a state here, of the keys, or of dozing */
    RG_NEWS_BUSY = 2,   /* traffic or loss has moved the counters; also once after that ends */
};

/* Returns the news. Call it at `deadline_ns`, and soon after whatever the datapath or the terms do. */
unsigned rg_availability_update(rg_availability *availability, const rg_terms *terms,
                                const rg_statistics *statistics, int64_t now_ns);
