/* The counters that all layers keep. */
#pragma once
#include "wire/limits.h"

typedef enum {
    RG_DROP_CODEL,     /* packets: the flow's queue stood too long */
    RG_DROP_OVERFLOW,  /* packets: the queues were full */
    RG_DROP_EXPIRED,   /* packets: waited max_delay for a link */
    RG_DROP_ABANDONED, /* packets: in a block that was given up; some may have arrived */
    RG_DROP_OVERSIZE,  /* packets: empty, or above RG_MAX_PACKET_BYTES */
    RG_DROP_SHORT,     /* datagrams: too short or long to be ours */
    RG_DROP_NO_KEY,    /* datagrams: name keys that we do not hold */
    RG_DROP_AUTH,      /* datagrams: the tag is wrong */
    RG_DROP_REPLAY,    /* datagrams: seen before, or too old to tell */
    RG_DROP_MALFORMED, /* datagrams: authentic, but nonsense */
    RG_DROP_WINDOW,    /* datagrams: no room for their block */
    RG_DROP_THINNED,   /* packets: TCP ACKs that a later one replaced while they waited */
    RG_DROP_REASONS,
} rg_drop_reason;

typedef struct {
    /* From this end to the far one. */
    bool up;            /* full-size datagrams get through; a fade under 100 ms does not clear it */
    bool rate_measured; /* the link has been filled, so rate_bps is more than a lower bound or a guess */
    double rate_bps;    /* on the wire, erased frames included */
    double policed_bps; /* above this it drops instead of queueing: a policer, or a tiny buffer; 0 for none */
    double loss;        /* share of the bytes sent in the last seconds that did not arrive */
    int64_t rtt_ns, queue_ns;
    int64_t dark_ns;                                 /* how long nothing has got through; 0 while lit */
    uint32_t datagram_bytes;                         /* the largest UDP payload found to pass */
    uint64_t sent_datagrams, sent_bytes, lost_bytes; /* bytes are on the wire, here and below */
    uint64_t arrived_bytes;                          /* by the far end's reports */
    uint64_t source_symbols, repair_symbols;         /* repair: any symbol beyond a block's first k */
    uint64_t repair_bytes, feedback_bytes;           /* feedback: reports, probes and control messages */
    uint64_t fades[RG_FADE_BUCKETS];
    int64_t faded_ns; /* the sum of those fades */
    /* From the far end to this one. */
    int32_t peer_link; /* the far end's number for the link heard here, or -1 */
    int64_t heard_ns;  /* when an authentic datagram last arrived; 0 for never */
    uint64_t received_datagrams, received_bytes;
    uint64_t received_repair_bytes; /* in symbols beyond a block's first k, or that it no longer needed */
    uint64_t received_feedback_bytes;
    uint64_t missed_datagrams; /* gaps in their sequence */
} rg_link_statistics;

typedef struct {
    uint64_t offered_packets, offered_bytes, sent_packets, sent_bytes, dropped_packets;
    int64_t waited_ns; /* the sum of the sent packets' waits in the queue */
} rg_class_statistics;

typedef struct {
    bool keyed;             /* there are keys to send with */
    bool dozing;            /* there has been next to no traffic for some seconds; never one way */
    uint8_t receive_id;     /* of the keys */
    uint64_t peer;          /* likewise */
    uint64_t key_changes;   /* times that new keys came into use */
    uint64_t sealed;        /* datagrams under these keys on the busiest link; at 2^31 it stops sending */
    int64_t dark_ns;        /* how long no link has got anything through; 0 while one is lit */
    int64_t window_full_ns; /* total time that packets waited because the window was full */
    double send_bps;        /* of packets, that a live stream can be sent at now */
    uint32_t window_bytes;  /* this end's, as it is now */
    uint64_t queued_bytes;  /* in the flow queues */
    uint64_t open_bytes;    /* sent, and not yet known to be delivered (one way: not yet sent in full) */
    uint64_t offered_packets, offered_bytes, express_packets, marked_packets;
    uint64_t delivered_packets, delivered_bytes;
    uint64_t sent_blocks, received_blocks;
    uint64_t repaired_blocks; /* received with the help of repair symbols */
    uint64_t lost_blocks;     /* skipped by this end's receiver: the loss after repair */
    uint64_t surplus_symbols; /* arrived when their block no longer needed them */
    double worst_block_share; /* of those lost blocks, the least symbols received over k; 1 if none */
    uint64_t drops[RG_DROP_REASONS];
    uint64_t opened[RG_MAX_LINKS]; /* by the far end's link: one more than the newest sequence, or 0 */
    rg_class_statistics classes[RG_CLASSES];
    rg_link_statistics links[RG_MAX_LINKS];
} rg_statistics;
