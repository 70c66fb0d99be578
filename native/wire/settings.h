/* What the caller tells a datapath. */
#pragma once
#include "codes/codes.h"
#include "wire/limits.h"

/* What a packet is. It decides how flows are told apart, and whether a packet may be dropped. */
typedef enum {
    RG_FRAMING_IP,       /* a virtio-net header, then IPv4 or IPv6 */
    RG_FRAMING_ETHERNET, /* a virtio-net header, then an Ethernet frame */
    RG_FRAMING_WIRE,     /* the same, never altered; a header with no flag is cut to its first byte */
    RG_FRAMING_DATAGRAM, /* four bytes that name the flow, then anything */
    RG_FRAMING_STREAM,   /* records of one flow, never dropped: the source must heed rg_datapath_has_room */
} rg_framing;

typedef enum {
    RG_FEEDBACK_COUNTS, /* reports say how many symbols each block lacks */
    RG_FEEDBACK_BIT,    /* reports say only which blocks are done */
    RG_FEEDBACK_NONE,   /* one way: the receiving end must have no open link, and the sender's need rates */
} rg_feedback;

typedef enum {
    RG_SWITCHING_SOFT,
    RG_SWITCHING_HARD, /* baseline: one link at a time, no code, no repair */
    RG_SWITCHING_ARQ,  /* baseline: one link at a time, no code, stop and wait */
} rg_switching;

/* Gives a class to the packets that match all of its fields that are not zero, at either of their ends. */
typedef struct {
    rg_traffic_class traffic_class;
    uint8_t protocol;
    uint16_t first_port, last_port;
    uint8_t ip_version, prefix_bits, network[16];
} rg_class_rule;

/* Both ends need the same framing and feedback. The rest may differ. */
typedef struct {
    rg_framing framing;
    rg_feedback feedback;
    rg_switching switching;
    rg_code code;           /* of the blocks that this end sends; it decodes all codes */
    uint32_t block_symbols; /* the largest block, unless one packet needs more; 0 picks a size for the mode */
    uint32_t window_bytes;  /* of blocks sent and not yet delivered; the smaller end's counts; 0 follows the
                               traffic */
    int64_t max_delay_ns;   /* how long a packet may wait for a link */
    double overhead;        /* one way: repair over source */
    double max_overhead;    /* cap on repair that is sent only for latency, over source */
    uint32_t rule_count;
    rg_class_rule rules[RG_MAX_RULES]; /* the first that matches wins, also over a DSCP */
} rg_settings;

typedef enum {
    RG_LINK_CLOSED, /* sends nothing; what still arrives on it is taken */
    RG_LINK_ACTIVE,
    RG_LINK_BACKUP,   /* only probes while an active link works */
    RG_LINK_OVERFLOW, /* nearly silent, but for what the others cannot carry: see send/overflow.h */
    RG_LINK_RESERVE,  /* nearly silent until the others have been dark for a while; then a backup */
    RG_LINK_DRAINED,  /* only probes */
} rg_link_role;

typedef struct {
    rg_link_role role;
    double ceiling_bps;      /* a ceiling and a first guess, in bits on the wire; 0 for none */
    uint32_t datagram_bytes; /* the largest UDP payload to try, from RG_BASE_DATAGRAM_BYTES */
    uint32_t framing_bytes;  /* what the wire adds to a payload: 66 for IPv4 on Ethernet, 86 for IPv6 */
    bool probing;            /* heartbeats come so thick that a meter can read the loss from them */
} rg_link_settings;
