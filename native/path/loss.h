/* How much a link loses while it is lit, and whether that is erasure or congestion.
 *
 * A full buffer drops only while its queue is at its longest, and a policer only while we send too fast.
 * Weather erases at any time. So loss is counted twice: over all frames, and over the *calm* ones, which no
 * buffer or policer can have dropped. The calm loss is erasure. What clearly exceeds it is congestion.
 * Slowing down makes frames calm, so a wrong verdict of congestion soon corrects itself.
 */
#pragma once
#include "path/sample.h"

typedef struct {
    double frames, lost;
} rg_loss_count;

/* Where the link's transits have lately been. */
typedef struct {
    double mean_ns, deviation_ns, peak_ns;
    int64_t last_ns;
} rg_transits;

typedef struct {
    double recent, steady; /* over tens and hundreds of frames: what the code has to make up for */
    double frames;         /* that those rest on */
    rg_loss_count all, calm;
    rg_transits transits;
    double sent_rate, delivered_rate; /* over the last round trip */
    double usual_rate;                /* of arrivals over a longer time, in frames */
    int64_t faded_ns;
    /* The last slowing down: the loss that it was for, the rate that then got air time, and the frames since.
     */
    double suspect, safe_rate, tested_frames;
} rg_loss;

/* What the controller knows that the sample does not tell. */
typedef struct {
    bool slowing;      /* the frames left before the last slowing down took effect */
    double bound;      /* on the rate at which they left */
    int64_t slight_ns; /* a shorter queue is none */
    int64_t rtt_ns;
} rg_loss_context;

typedef enum { RG_NO_VERDICT, RG_ERASURE, RG_CONGESTION } rg_loss_verdict;

void rg_loss_init(rg_loss *loss);
rg_loss_verdict rg_loss_take(rg_loss *loss, const rg_sample *sample, rg_loss_context context);
/* The share of the frames that got air time, given the share that arrived. */
double rg_loss_aired_share(const rg_loss *loss, double arrived_share);
/* Notes that the sender slows down. If the loss is heavy, returns the rate that gets air time, else infinity.
 */
double rg_loss_suspect(rg_loss *loss);
/* Whether heavy loss is still under test, so that the rate must stay where it is. */
bool rg_loss_is_under_test(const rg_loss *loss);
