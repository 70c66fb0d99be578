/* Tells a link that erases from one that drops what exceeds a rate: a policer, or a buffer of a few frames.
 *
 * Erasure multiplies what arrives, and a policer caps it. So when more is lost than the known erasure, and
 * that lasts, we send a little less than has been arriving, and see whether the loss goes. If it stays it is
 * erasure, and the cap is lifted. If it goes the cap stays, and rises ever faster until the loss is back.
 * Delay plays no part, so jitter cannot mislead it.
 */
#pragma once
#include "path/sample.h"

typedef struct {
    double steps, frames, lost_frames, arrived_bytes, span_ns;
} rg_loss_tally;

typedef struct {
    double cap;         /* on the rate; infinite for none */
    double erasure;     /* the loss that slowing down did not cure */
    rg_loss_tally step; /* the latest frames, until they are enough to judge */
    rg_loss_tally run; /* the steps in a row that lost too much; or, under test, all since the slowing down */
    int64_t faded_ns;
    int64_t slowed_ns;                 /* when the test began; 0 if none is under way */
    double suspect_loss, suspect_rate; /* before the test: the share that was lost, and what arrived */
    double gain;                       /* by which the cap rises next */
    double clean_frames, clean_ns;     /* since it last rose */
    double found_rate; /* by the last test; 0 if it found erasure, or the cap has been lifted since */
    bool confirmed;    /* the test before found the same */
} rg_policer;

void rg_policer_init(rg_policer *policer);
/* `rate` is the link's, as its queue shows it. Returns whether the latest loss has just proved to be a
 * policer's. */
bool rg_policer_take(rg_policer *policer, const rg_sample *sample, double rate, int64_t rtt_ns,
                     int64_t now_ns);
