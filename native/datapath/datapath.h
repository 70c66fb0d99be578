/* One end of the tunnel, without I/O.
 *
 * It is given packets, datagrams and the time, and hands back datagrams, packets and its next deadline. It
 * makes no system call and reads no clock, so the pump, the simulator and the fuzzers all drive this code.
 * Times are nanoseconds on one monotonic clock, above zero. One thread at a time may use a datapath.
 * Buffers stay the caller's unless a function says otherwise.
 */
#pragma once
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "codes/codes.h"

enum {
    RG_MAX_LINKS = 8,
    RG_MAX_PACKET_BYTES = 65600,     /* a 64 KB super-packet with its virtio-net, Ethernet and VLAN headers */
    RG_BASE_DATAGRAM_BYTES = 1232,   /* what an MTU of 1280 leaves after IPv6 and UDP */
    RG_MAX_DATAGRAM_BYTES = 8972,    /* what an MTU of 9000 leaves after IPv4 and UDP */
    RG_MAX_BLOCK_SYMBOLS = 8192,     /* leaves 16-bit ESIs room for seven times as much repair */
    RG_MIN_WINDOW_BYTES = 262144,    /* a few super-packets */
    RG_MAX_WINDOW_BYTES = 536870912, /* about what the ring of blocks can name */
    RG_MAX_NOTE_BYTES = 1200,        /* fits a base datagram */
    RG_FLOW_QUEUES = 16384,          /* flows are hashed into these */
    RG_KEY_BYTES = 32,
    RG_SEALED = 0x80,          /* set in the first byte of our datagrams; handshakes leave it clear */
    RG_BURST_DATAGRAMS = 64,   /* the most that every kernel takes in one GSO call */
    RG_BURST_BYTES = 65000,    /* likewise */
    RG_VNET_HEADER_BYTES = 10, /* struct virtio_net_hdr, little-endian */
    RG_FADE_BUCKETS = 12,      /* bucket i holds fades up to 4^i ms / 2; the last has no bound */
};

/* What a packet is. It decides how flows are told apart, and whether a packet may be dropped. */
typedef enum {
    RG_FRAMING_IP,       /* a virtio-net header, then IPv4 or IPv6 */
    RG_FRAMING_ETHERNET, /* a virtio-net header, then an Ethernet frame */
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

/* Both ends need the same framing and feedback. The rest may differ. */
typedef struct {
    rg_framing framing;
    rg_feedback feedback;
    rg_switching switching;
    rg_code code;           /* of the blocks that this end sends; it decodes all codes */
    uint32_t block_symbols; /* the largest block, unless one packet needs more; 0 picks a size for the mode */
    uint32_t window_bytes;  /* of blocks sent and not yet delivered; the smaller end's counts */
    int64_t max_delay_ns;   /* how long a packet may wait for a link */
    double overhead;        /* one way: repair over source */
    double max_overhead;    /* cap on repair that is sent only for latency, over source */
} rg_settings;

typedef enum {
    RG_LINK_CLOSED, /* sends nothing; what still arrives on it is taken */
    RG_LINK_ACTIVE,
    RG_LINK_BACKUP,  /* only probes while an active link works */
    RG_LINK_DRAINED, /* only probes */
} rg_link_role;

typedef struct {
    rg_link_role role;
    double ceiling_bps;      /* a ceiling and a first guess, in bits on the wire; 0 for none */
    uint32_t datagram_bytes; /* the largest UDP payload to try, from RG_BASE_DATAGRAM_BYTES */
    uint32_t framing_bytes;  /* what the wire adds to a payload: 66 for IPv4 on Ethernet, 86 for IPv6 */
} rg_link_settings;

typedef enum { RG_CIPHER_AES_256_GCM, RG_CIPHER_CHACHA20_POLY1305 } rg_cipher;

/* The outcome of a handshake. Each link's key is derived from these. */
typedef struct {
    rg_cipher cipher;
    uint8_t send[RG_KEY_BYTES], receive[RG_KEY_BYTES];
    uint8_t send_id, receive_id; /* each end picks its receive_id, unlike that of any keys it still holds */
    uint64_t peer;  /* random for each run of the far end: when it changes, what was in flight is dropped */
    bool confirmed; /* the far end has them, so use them now; else wait for a datagram sealed with them */
} rg_keys;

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
    RG_DROP_REASONS,
} rg_drop_reason;

typedef struct {
    /* From this end to the far one. */
    bool up;            /* full-size datagrams get through; a fade under 100 ms does not clear it */
    bool rate_measured; /* the link has been filled, so rate_bps is more than a lower bound or a guess */
    double rate_bps;    /* on the wire, erased frames included */
    double loss;        /* share of the bytes sent in the last seconds that did not arrive */
    int64_t rtt_ns, queue_ns;
    int64_t dark_ns;                                 /* how long nothing has got through; 0 while lit */
    uint32_t datagram_bytes;                         /* the largest UDP payload found to pass */
    uint64_t sent_datagrams, sent_bytes, lost_bytes; /* bytes are on the wire, here and below */
    uint64_t source_symbols, repair_symbols;         /* repair: any symbol beyond a block's first k */
    uint64_t repair_bytes, feedback_bytes;           /* feedback: reports, probes and notes */
    uint64_t fades[RG_FADE_BUCKETS];
    int64_t faded_ns; /* the sum of those fades */
    /* From the far end to this one. */
    int32_t peer_link; /* the far end's number for the link heard here, or -1 */
    int64_t heard_ns;  /* when an authentic datagram last arrived; 0 for never */
    uint64_t received_datagrams, received_bytes;
    uint64_t missed_datagrams; /* gaps in their sequence */
} rg_link_statistics;

typedef struct {
    bool keyed;             /* there are keys to send with */
    uint8_t receive_id;     /* of those keys */
    uint64_t peer;          /* likewise */
    uint64_t key_changes;   /* times that new keys came into use */
    uint64_t sealed;        /* datagrams under these keys on the busiest link; at 2^31 it stops sending */
    int64_t dark_ns;        /* how long no link has got anything through; 0 while one is lit */
    int64_t window_full_ns; /* total time that packets waited because the window was full */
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
    rg_link_statistics links[RG_MAX_LINKS];
} rg_statistics;

/* Datagrams for one link, end to end, so that each run of equal lengths is one GSO call. */
typedef struct {
    uint32_t link, count;
    uint16_t lengths[RG_BURST_DATAGRAMS];
    uint8_t bytes[RG_BURST_BYTES];
} rg_burst;

typedef enum {
    RG_REFUSED,   /* counted and dropped */
    RG_AUTHENTIC, /* taken */
    RG_NEWEST,    /* taken, and the latest of its link: its source is the peer's address now */
} rg_verdict;

typedef struct rg_datapath rg_datapath;

/* `seed` keys the flow hash. NULL if a setting is out of range or memory ran out. Links start closed. */
rg_datapath *rg_datapath_new(const rg_settings *settings, uint64_t seed, int64_t now_ns);
void rg_datapath_free(rg_datapath *datapath);

/* These lose no packet. False if a value is out of range, or a change of framing or of one-way is asked. */
bool rg_datapath_configure(rg_datapath *datapath, const rg_settings *settings);
/* A link that is closed and opened again is measured afresh; its counters go on. */
bool rg_datapath_set_link(rg_datapath *datapath, uint32_t link, const rg_link_settings *settings,
                          int64_t now_ns);
/* Keeps a copy. Replaced keys, and the 14 newest unconfirmed ones, are wiped after 10 s. */
bool rg_datapath_add_keys(rg_datapath *datapath, const rg_keys *keys, int64_t now_ns);

/* Queues a copy of a packet for the far end. */
void rg_datapath_offer(rg_datapath *datapath, const uint8_t *packet, size_t bytes, int64_t now_ns);
/* Whether a stream may offer another record. Always true for the other framings. */
bool rg_datapath_has_room(const rg_datapath *datapath);

/* Takes a datagram that reached `link` at `arrival_ns`, by the kernel's stamp. Decrypts it in place. */
rg_verdict rg_datapath_receive(rg_datapath *datapath, uint32_t link, uint8_t *datagram, size_t bytes,
                               int64_t arrival_ns, int64_t now_ns);

/* The next packet from the far end, or NULL. It is valid until the next call on this datapath, and is
 * returned again until it is consumed: a reader that stalls closes the far end's window. */
const uint8_t *rg_datapath_peek(rg_datapath *datapath, size_t *bytes, int64_t now_ns);
void rg_datapath_consume(rg_datapath *datapath);

/* Runs the timers and fills `burst` with what should leave now; false if nothing should. Call it, and then
 * peek, after any other call and at the deadline. Every datagram that arrived before `drained_ns` must have
 * been received: the far end writes off what is overdue by that time. */
bool rg_datapath_emit(rg_datapath *datapath, rg_burst *burst, int64_t drained_ns, int64_t now_ns);
/* When to emit again, as of the last emit: its `now_ns` if that returned true. */
int64_t rg_datapath_deadline(const rg_datapath *datapath);
/* For how long a link that was filled stays busy. A caller that is away for longer leaves it idle. */
int64_t rg_datapath_slack_ns(const rg_datapath *datapath);

/* A note is a small sealed message between the two control planes. It is sent once, on the best link, and
 * may be lost; a newer one replaces one that is still waiting, at either end. */
bool rg_datapath_send_note(rg_datapath *datapath, const uint8_t *note, size_t bytes);
/* Moves the far end's latest note to `note`, which holds RG_MAX_NOTE_BYTES. Returns its length, or 0. */
size_t rg_datapath_take_note(rg_datapath *datapath, uint8_t *note);

void rg_datapath_statistics(const rg_datapath *datapath, rg_statistics *statistics, int64_t now_ns);
