#include "pump/rhythm.h"

#include <sched.h>

#include "pump/clock.h"

#define TURN_NS (700 * US)
#define LONG_TURN_NS (3 * MS)
#define STEADY_SLACK_NS (2 * MS) /* what even a steady link keeps queued */
#define SHORT_TURN_NS (350 * US)
#define LOAD_NS_PER_DATAGRAM (50 * US) /* so that 20,000 a second are a steady load */
#define STEADY_NS (10 * MS)
#define IDLE_BATCH_NS (20 * MS)
#define IDLE_AFTER_NS (2 * SECOND) /* so that a ping every second meets no delay */
#define SATURATED 0.8              /* of a core */
#define RELIEVED 0.45

enum {
    AMPLE_DATAGRAMS = 128, /* a turn of so many is long enough as it is */
    MANY_PACKETS = 16,
    MANY_PUMPS = 13,
};

static bool set_real_time(bool wanted) {
    return sched_setscheduler(0, wanted ? SCHED_FIFO : SCHED_OTHER, &(struct sched_param){wanted}) == 0;
}

void rg_rhythm_init(rg_rhythm *rhythm) {
    /* Any other policy is the operator's choice. */
    bool granted = sched_getscheduler(0) == SCHED_OTHER && set_real_time(true);
    *rhythm = (rg_rhythm){.may_be_real_time = granted, .reviewed_ns = rg_now_ns()};
}

bool rg_rhythm_review(rg_rhythm *rhythm, int64_t writers_cpu_ns, int64_t now_ns) {
    int64_t cpu_ns = rg_clock_ns(CLOCK_THREAD_CPUTIME_ID);
    double usage = (double)(cpu_ns - rhythm->cpu_ns + writers_cpu_ns) / most(now_ns - rhythm->reviewed_ns, 1);
    rhythm->cpu_ns = cpu_ns;
    rhythm->reviewed_ns = now_ns;
    if (rhythm->saturated == (usage >= (rhythm->saturated ? RELIEVED : SATURATED)))
        return false;
    rhythm->saturated = !rhythm->saturated;
    if (rhythm->may_be_real_time)
        set_real_time(!rhythm->saturated);
    return true;
}

/* A pause that is lost in the links' own variation. With no link in use, nothing is known of that. */
static int64_t unnoticed_ns(int64_t slack_ns) {
    return slack_ns == NEVER ? 0 : clamp((slack_ns - STEADY_SLACK_NS) / 4, 0, LONG_TURN_NS);
}

static int64_t turn_ns(const rg_rhythm *rhythm, int64_t began_ns, int64_t slack_ns) {
    if (began_ns < rhythm->hurried_until_ns)
        return least(SHORT_TURN_NS, slack_ns / 2);
    return most(least(TURN_NS, slack_ns / 2), unnoticed_ns(slack_ns));
}

void rg_rhythm_rest(rg_rhythm *rhythm, size_t pumps, int64_t began_ns, int64_t slack_ns) {
    int64_t each_ns = most(LOAD_NS_PER_DATAGRAM, unnoticed_ns(slack_ns) / 2);
    size_t moved = most(rhythm->datagrams, most(rhythm->packets, rhythm->offered));
    int64_t load_ns = most(rhythm->load_ns, began_ns) + moved * each_ns;
    rhythm->load_ns = least(load_ns, began_ns + 2 * STEADY_NS);
    bool rests = load_ns > began_ns + STEADY_NS && !rhythm->behind && rhythm->datagrams < AMPLE_DATAGRAMS;
    if (rhythm->packets > MANY_PACKETS && !rhythm->feeds_wire)
        rhythm->hurried_until_ns = began_ns + STEADY_NS;
    if (rhythm->packets || rhythm->offered)
        rhythm->traffic_ns = began_ns;
    bool batches = pumps > MANY_PUMPS && !rhythm->behind && began_ns - rhythm->traffic_ns > IDLE_AFTER_NS;
    rhythm->batch_until_ns = batches ? began_ns + IDLE_BATCH_NS : 0;
    rhythm->datagrams = rhythm->packets = rhythm->offered = 0;
    rhythm->behind = false;
    int64_t until_ns = began_ns + turn_ns(rhythm, began_ns, slack_ns);
    if (rests)
        clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME,
                        &(struct timespec){until_ns / SECOND, until_ns % SECOND}, NULL);
}
