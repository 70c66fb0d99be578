#include "send/live_rate.h"

double rg_live_rate(const rg_scheduler *scheduler, int64_t now_ns) {
    const rg_path_set *paths = &scheduler->paths;
    double rate = 0;
    RG_EACH_LINK(i, paths->lit & ~rg_overflow_spare(&paths->overflow, RG_LANE_VIDEO)) {
        rate += rg_link_mean_goodput(&scheduler->links[i]);
    }
    (void)now_ns;
    return RG_PAYLOAD_SHARE * rate;
}
