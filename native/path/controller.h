/* A link's congestion controller: how fast to send, and how much may be in flight.
 *
 * It predicts when the link's queue will be empty, each report corrects that, and the link takes datagrams
 * while the predicted queue is under a target. The target follows the link's delay variation: a millisecond
 * or two on a laser, tens on LTE. While a queue stands, the arrivals show the link's rate. While none does,
 * the controller tries more. A policer and neighbours each add a bound. docs/dev/design.md tells more.
 *
 * Reports drive controller.c. pacer.c turns its rates into times to send.
 */
#pragma once
#include "path/delay.h"
#include "path/delivery_rate.h"
#include "path/neighbours.h"
#include "path/policer.h"

#define RG_BURST_NS (500 * US) /* of a link's time; each burst costs a system call at both ends */
#define RG_WAKE_NS MS          /* how late a busy host wakes us */
#define RG_STALL_NS (8 * MS)   /* how long a host may be away before its silence means something */

typedef struct {
    uint32_t frame_bytes;
    int64_t burst_ns, target_ns;
    int64_t slack_ns; /* the part of the target that may be sent at once */
    int64_t empty_ns; /* when the link's queue will be empty */
    int64_t paced_ns; /* when what was sent is paid for at the pacing rate */
} rg_pacer;

/* What the link loses while it is lit, which the code has to make up for. */
typedef struct {
    double recent, steady; /* over tens and hundreds of frames */
    double frames;         /* that those rest on */
} rg_loss;

typedef struct {
    rg_delay delay;
    rg_loss loss;
    rg_rate_interval interval;
    rg_policer policer;
    rg_neighbours neighbours;
    rg_pacer pacer;

    double rate, ceiling;
    int64_t measured_ns; /* when a queue or a train last showed the rate; 0 for never */
    int64_t used_ns;     /* when traffic last came near the rate */
    double gain;         /* the share by which it sends faster than `rate`, to see if that works */
    int64_t next_gain_ns;

    bool draining;          /* the link is left to run empty, for an RTT probe */
    int64_t probe_ns;       /* when the last RTT probe went; while draining, when the next will */
    int64_t overlong_ns;    /* for how long the queue has been over twice its target */
    uint64_t unpaced_bytes; /* of reports and express symbols since the last RTT probe */
    bool hushed;            /* while draining: those have to wait as well */
} rg_controller;

void rg_controller_init(rg_controller *controller);
/* 0 for none. A new ceiling is also a new guess. */
void rg_controller_set_ceiling(rg_controller *controller, double ceiling);
/* Takes the rate that a packet train has shown, or 0 if it showed none. */
void rg_controller_take_train(rg_controller *controller, double rate, int64_t sent_ns, bool is_last);
/* Takes a sample whose queue `delay` has filled in. */
void rg_controller_take(rg_controller *controller, const rg_sample *sample, int64_t now_ns);
/* What was lost was too large, and says nothing of the link. */
void rg_controller_forget_loss(rg_controller *controller);
/* Whether an RTT probe goes now. `has_report` says that a report goes anyway, which could be one. */
bool rg_controller_probe_rtt(rg_controller *controller, bool has_report, int64_t now_ns,
                             int64_t *deadline_ns);

/* What the link carries for us: its rate, or less under a bound. */
double rg_controller_rate(const rg_controller *controller);
/* The rate that it is tried at. */
double rg_controller_tried_rate(const rg_controller *controller);
/* The most that a policer and neighbours allow; infinite if there are none. */
double rg_controller_bound(const rg_controller *controller);

static inline int64_t rg_controller_frame_ns(const rg_controller *controller) {
    return controller->pacer.frame_bytes / controller->rate;
}
