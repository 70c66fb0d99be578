/* A link's congestion controller: how fast to send, and how much may be in flight.
 *
 * It predicts when the link's queue will be empty, each report corrects that, and the link takes datagrams
 * while the predicted queue is under a target. The target follows the link's delay variation: a millisecond
 * or two on a laser, tens on LTE. While a queue stands, the arrivals show the link's rate. While none does,
 * the controller tries more. Congestion loss adds a second bound. docs/design.md has the whole of it.
 *
 * controller.c is the state machine, which reports drive. pacer.c turns its rates into times to send.
 */
#pragma once
#include "path/delay.h"
#include "path/delivery_rate.h"
#include "path/loss.h"
#include "path/loss_window.h"

#define RG_BURST_NS (500 * US) /* of a link's time; each burst costs a system call at both ends */
#define RG_WAKE_NS MS          /* how late a busy host wakes us */
#define RG_STALL_NS (8 * MS)   /* how long a host may be away before its silence means something */

typedef enum {
    RG_STARTUP,   /* the rate is a guess; while it is used in full, twice as much is tried */
    RG_CRUISE,    /* a queue stands, or there is too little to send */
    RG_PROBE_BW,  /* the queue is gone though there is enough to send: ever more is tried */
    RG_PROBE_RTT, /* the link is left to run empty, and then an RTT probe goes */
} rg_state;

typedef struct {
    uint32_t frame_bytes;
    int64_t burst_ns, target_ns;
    int64_t slack_ns; /* the part of the target that may be sent at once */
    int64_t empty_ns; /* when the link's queue will be empty */
    int64_t paced_ns; /* when what was sent is paid for at the pacing rate */
} rg_pacer;

typedef struct {
    rg_delay delay;
    rg_loss loss;
    rg_rate_interval interval;
    rg_loss_window window;
    rg_pacer pacer;

    rg_state state;
    double rate, ceiling;
    int64_t measured_ns; /* when a queue, a train or congestion last showed the rate; 0 for never */
    double gain;         /* the share by which it sends faster than `rate`, to see if that works */
    int64_t next_gain_ns;
    bool competing; /* somebody else keeps a queue in the link */
    bool shallow;   /* the bottleneck dropped without a queue, so it gets no bursts above its rate */

    int64_t probe_ns;       /* when the last RTT probe went; in RG_PROBE_RTT, when the next will */
    int64_t over_target_ns; /* for how long the queue has been well over its target */
    uint64_t unpaced_bytes; /* of reports and express symbols since the last RTT probe */
    bool hushed;            /* in RG_PROBE_RTT: those have to wait as well */
} rg_controller;

void rg_controller_init(rg_controller *controller);
/* 0 for none. A new ceiling is also a new guess. */
void rg_controller_set_ceiling(rg_controller *controller, double ceiling);
/* Takes the rate that a packet train has shown, or 0 if it showed none. */
void rg_controller_take_train(rg_controller *controller, double rate, int64_t sent_ns, bool is_last);
/* The loss so far was for a size that did not pass, and says nothing of weather or congestion. */
void rg_controller_forget_loss(rg_controller *controller);
void rg_controller_take(rg_controller *controller, const rg_sample *sample, int64_t now_ns);
/* Whether an RTT probe should go now. `handy` says that a report is going anyway. */
bool rg_controller_probe_rtt(rg_controller *controller, bool handy, int64_t now_ns, int64_t *deadline_ns);

/* What the link carries for us: its rate, or less beside neighbours. */
double rg_controller_rate(const rg_controller *controller);
/* The rate that it is tried at, and the one that the loss window allows. */
double rg_controller_tried_rate(const rg_controller *controller);
double rg_controller_window_rate(const rg_controller *controller);

static inline int64_t rg_controller_frame_ns(const rg_controller *controller) {
    return controller->pacer.frame_bytes / controller->rate;
}
