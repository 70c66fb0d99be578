/* What a sender of records asks of the datapath. No drop tells it to slow down, so it has to look. */
#include "datapath/datapath.h"
#include "datapath/state.h"

rg_lanes rg_datapath_lanes(const rg_datapath *datapath, int64_t now_ns) {
    const rg_path_set *paths = &datapath->scheduler.paths;
    rg_lanes lanes = {
        .reliable = datapath->settings.framing == RG_FRAMING_IP && datapath->scheduler.mode->acked &&
                    datapath->settings.switching == RG_SWITCHING_SOFT,
        .dark_ns = paths->dark_since_ns ? most(now_ns - paths->dark_since_ns, 1) : 0,
        .capacity = paths->drain.capacity,
        .quickest_rtt_ns = most(paths->quickest_rtt_ns, 0),
        .waiting_bytes = datapath->scheduler.queues.record_bytes,
    };
    RG_EACH_LINK(i, paths->carriers) {
        const rg_link *link = &datapath->scheduler.links[i];
        lanes.slowest_rtt_ns =
            most(lanes.slowest_rtt_ns, rg_link_min_rtt_ns(link) + link->controller.pacer.target_ns);
    }
    return lanes;
}

uint64_t rg_datapath_meetings(const rg_datapath *datapath) {
    return datapath->meetings;
}

size_t rg_datapath_waiting_bytes(rg_datapath *datapath, const uint8_t *header) {
    return rg_queues_record_flow(&datapath->scheduler.queues, rg_record_read(header))->fifo.bytes;
}

rg_traffic_class rg_datapath_class_of(const rg_datapath *datapath, const uint8_t *packet, size_t bytes) {
    return rg_classify(&datapath->settings, packet, bytes, 0).traffic_class;
}
