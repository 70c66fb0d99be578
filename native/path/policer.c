#include "path/policer.h"

#include <math.h>

#define STEP 1.25      /* a change of rate whose outcome stands out from chance */
#define SIGNIFICANCE 3 /* standard deviations */
#define FIRST_HOLD_NS (50 * MS)
#define LONGEST_HOLD_NS (600 * MS)
#define RELAPSE_NS (3 * SECOND)

enum { JUDGED_DATAGRAMS = 96, STRIKES = 2, DEEPEST_CUT = 3 };

static void change_state(rg_policer *policer, int state, int64_t now_ns) {
    policer->state = state;
    policer->changed_ns = now_ns;
}

/* The loss may be a deep fade, so one test never slows the link by much. */
static void begin_test(rg_policer *policer, rg_rates suspect, int64_t now_ns) {
    policer->suspect = suspect;
    policer->limit = fmax(suspect.delivered, suspect.sent / DEEPEST_CUT);
    change_state(policer, RG_POLICER_TESTING, now_ns);
}

static void watch(rg_policer *policer, rg_rates now, int64_t now_ns) {
    rg_rates *mark = &policer->mark;
    bool faster = now.sent > mark->sent * STEP, slower = now.sent * STEP < mark->sent;
    bool in_proportion = mark->delivered > 0
                             ? now.delivered / mark->delivered - 1 > (now.sent / mark->sent - 1) / 2
                             : 2 * now.delivered > now.sent;
    bool paid = in_proportion || now.delivered * STEP > now.sent || now.sent < policer->queued_rate * STEP;
    if (slower || (faster && paid))
        *mark = now;
    policer->strikes = faster && !paid ? policer->strikes + 1 : 0;
    if (policer->strikes < STRIKES || now.delivered <= 0)
        return;
    bool relapse = policer->hold_ns && now_ns - policer->changed_ns < RELAPSE_NS;
    policer->hold_ns = relapse ? least(2 * policer->hold_ns, LONGEST_HOLD_NS) : FIRST_HOLD_NS;
    policer->strikes = 0;
    begin_test(policer, now, now_ns);
}

static void conclude_test(rg_policer *policer, rg_rates now, int64_t now_ns) {
    double share = fmin(now.delivered / now.sent, 1),
           suspect_share = policer->suspect.delivered / policer->suspect.sent;
    /* Under heavy loss few datagrams arrive, and their count is easily up by chance. */
    double chance_gain = SIGNIFICANCE * sqrt(fmax(1 / suspect_share - 1, 0) / JUDGED_DATAGRAMS);
    if (share < suspect_share * (1 + fmax((STEP - 1) / 2, chance_gain))) {
        policer->mark = policer->suspect;
        policer->hold_ns = 0;
        change_state(policer, RG_POLICER_WATCHING, now_ns);
        return;
    }
    /* At the rate that was delivered, the loss that is left is random, and uses the link's time too. */
    double delivered = fmax(now.delivered, policer->suspect.delivered);
    policer->limit = policer->limit > policer->suspect.delivered ? delivered : delivered / fmax(share, 0.5);
    policer->mark = (rg_rates){policer->limit, delivered};
    policer->queued_rate = 0;
    change_state(policer, RG_POLICER_HOLDING, now_ns);
}

void rg_policer_take(rg_policer *policer, rg_rates bytes, uint64_t datagrams, int64_t sent_ns,
                     int64_t span_ns, int64_t now_ns) {
    if (policer->state == RG_POLICER_HOLDING &&
        sent_ns - policer->changed_ns > most(policer->hold_ns, 4 * policer->judging_ns))
        change_state(policer, RG_POLICER_WATCHING, now_ns);
    if (policer->state == RG_POLICER_HOLDING || sent_ns < policer->changed_ns)
        return;
    policer->bytes.sent += bytes.sent;
    policer->bytes.delivered += bytes.delivered;
    policer->span_ns += span_ns;
    if ((policer->datagrams += datagrams) < JUDGED_DATAGRAMS)
        return;
    rg_rates now = {policer->bytes.sent / policer->span_ns, policer->bytes.delivered / policer->span_ns};
    policer->judging_ns = policer->span_ns;
    policer->bytes = (rg_rates){0};
    policer->datagrams = policer->span_ns = 0;
    (policer->state == RG_POLICER_TESTING ? conclude_test : watch)(policer, now, now_ns);
}
