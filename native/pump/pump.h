/* One thread that joins a datapath to descriptors: a port, where packets come from and go to, and a UDP
 * socket for each link. A hub adds a pump for each site to the same thread and descriptors.
 *
 * Any thread may call these functions; they wait for at most one turn of the pump. Those that return an int
 * return 0 or an errno, which is EINVAL for a value out of range. `link` is below RG_MAX_LINKS. Descriptors
 * are duplicated and made non-blocking. Times are on CLOCK_MONOTONIC.
 */
#pragma once
#include "proxy/proxy.h"
#include "pump/availability.h"

enum {
    RG_MAX_SEARCH_ADDRESSES = 64,
    RG_MAX_THREADS = 3,
    RG_MAX_PUMPS = 2048,      /* on one thread: a hub and its sites, with those that a reload replaces */
    RG_MAX_UDP_CLIENTS = 512, /* each costs the forwarding end one of its usual 1024 descriptors */
};

typedef enum {
    RG_PORT_DEVICE,      /* a TUN or TAP with a virtio-net header */
    RG_PORT_WIRE,        /* a packet socket, bound to an Ethernet port with no protocol */
    RG_PORT_RECORDS,     /* a SOCK_SEQPACKET socket: a reader that stalls holds the far end back */
    RG_PORT_UDP_LISTEN,  /* a bound UDP socket: each client is a flow */
    RG_PORT_UDP_FORWARD, /* a UDP socket connected to the service: each flow gets another like it */
} rg_pump_port_kind;

typedef struct {
    uint8_t host[16]; /* IPv4 is mapped, as ::ffff:a.b.c.d */
    uint32_t scope;
    uint32_t port;       /* 0 for no address */
    uint32_t connection; /* the name of the TCP connection that leads there; 0 for UDP */
} rg_address;

/* The far end, and the address of this host that it talks to. */
typedef struct {
    rg_address remote;
    uint8_t local[16]; /* all zeros leaves the choice to the kernel, as after a broadcast */
} rg_address_pair;

/* Counters go on when a link's socket is replaced. */
typedef struct {
    rg_address_pair peer;
    uint64_t peer_changes;                /* times that an authentic datagram moved it */
    bool gso, gro;                        /* false once the kernel has refused them */
    uint64_t batched_bytes;               /* that left in a GSO batch */
    uint64_t send_errors, receive_errors; /* datagrams that the kernel did not take; ICMP errors */
    int last_errno;
    int64_t last_error_ns;
    uint64_t overflows;         /* reads lost to a full receive buffer: this end's processor is too slow */
    uint64_t refused_datagrams; /* sealed ones that the datapath dropped */
    uint64_t handshakes;        /* passed mac1 */
    uint64_t wrong_macs;        /* junk, or handshakes under another key */
    int64_t wrong_mac_ns;       /* of the latest */
    uint64_t repeated_handshakes, limited_handshakes;
} rg_socket_statistics;

/* Where one of the far end's links was last heard. */
typedef struct {
    uint32_t listener;          /* the link whose socket it calls */
    int64_t since_ns, heard_ns; /* its first and latest datagrams there; 0 for never */
} rg_caller;

typedef struct {
    uint64_t heartbeat;      /* turns of the thread; asking for it takes one */
    uint64_t port_drops;     /* packets from the far end that the port did not take */
    uint64_t port_overflows; /* frames that came to a wire faster than they were read */
    int port_errno;          /* the port's last error */
    bool port_closed;        /* the device was deleted, or the other end of the records was closed */
    bool real_time;          /* the thread may run before ordinary work */
    uint32_t udp_clients;
    uint64_t udp_refused;       /* datagrams of new clients while the table was full of active ones */
    uint64_t foreign_packets;   /* a site's: from outside its networks. A hub's: to no site's network */
    uint64_t unasked_datagrams; /* from unknown addresses, beyond a hub's budget for trying keys */
    rg_proxy_statistics proxy;
    rg_socket_statistics sockets[RG_MAX_LINKS];
    rg_caller callers[RG_MAX_LINKS]; /* by the far end's numbers */
} rg_pump_statistics;

typedef struct rg_pump rg_pump;

/* Starts the thread. NULL, with errno set, if it cannot. */
rg_pump *rg_pump_new(const rg_settings *settings, uint64_t seed);
/* A hub takes its sites with it. */
void rg_pump_free(rg_pump *pump);

/* An address inside the tunnel. They sort as bytes. */
typedef struct {
    uint8_t version;
    uint8_t bytes[16]; /* those of IPv4 come first, and then zeros */
} rg_inner_address;

typedef struct {
    rg_inner_address first, last;
    rg_pump *site;
} rg_network;

/* Another far end on the thread, the sockets and the TUN of `hub`, with its own datapath and keys.
 * Its links have the far end's numbers, and no sockets of their own. NULL, with errno set, if it cannot be.
 */
rg_pump *rg_pump_new_site(rg_pump *hub, const rg_settings *settings, uint64_t seed);
/* Makes this pump a hub, for good: it carries nothing itself. A packet goes to the site that owns its
 * destination, and is taken only from the one that owns its source. `sorted` must not overlap. */
int rg_pump_set_networks(rg_pump *hub, const rg_network *sorted, size_t count);

/* Replaces the port. Until there is one, packets from the far end wait in the datapath. */
int rg_pump_attach(rg_pump *pump, rg_pump_port_kind kind, int descriptor);

typedef struct {
    rg_settings datapath;
    rg_terms terms;
    uint32_t mac1_count;
    uint8_t mac1_keys[RG_MAX_MAC1_KEYS * RG_KEY_BYTES]; /* end to end */
    /* The rest is the thread's, and a site's is ignored. */
    uint32_t threads; /* that carry traffic, up to RG_MAX_THREADS; with 0, as many as the load calls for */
    bool joins;       /* a TUN may be given a run of UDP as one packet */
    bool proxy;       /* ask every far end to carry TCP as streams */
} rg_pump_settings;

/* Loses no packet. */
int rg_pump_configure(rg_pump *pump, const rg_pump_settings *settings);

/* Replaces a link's sockets; -1 for none. The first is bound, and IPv4 or dual-stack. `discovery` is only
 * read: a socket that is bound to a unicast address does not hear a broadcast search. */
int rg_pump_set_listener(rg_pump *pump, uint32_t link, int descriptor, int discovery);
/* Has the link carry its datagrams over TCP where UDP does not pass, until its sockets are next replaced: it
 * accepts on `descriptor`, a listening socket, or with -1 for that, calls `port` of its peer. */
int rg_pump_set_tcp(rg_pump *pump, uint32_t link, int descriptor, uint32_t port);
/* Sends a handshake over the connection that `to` names, or else over the link's call to that host. */
int rg_pump_send_over_tcp(rg_pump *pump, uint32_t link, const rg_address_pair *to, const uint8_t *datagram,
                          size_t bytes);

typedef struct {
    rg_link_settings link;
    bool batches; /* it may send GSO batches */
    /* What the far end's link `caller` sends to the socket of `listener` is this link's, which answers
     * through that socket. With a caller of -1, it has what comes to its own socket and is no other link's.
     */
    uint32_t listener;
    int32_t caller;
    /* Where it also sends a few small datagrams while it knows no peer, or has been dark for a second. */
    uint32_t search_count;
    rg_address_pair search[RG_MAX_SEARCH_ADDRESSES];
} rg_path_settings;

int rg_pump_set_path(rg_pump *pump, uint32_t link, const rg_path_settings *settings);
/* Where a link sends, until an authentic datagram comes from elsewhere. NULL forgets it. */
void rg_pump_set_peer(rg_pump *pump, uint32_t link, const rg_address_pair *peer);

/* As the datapath's functions of the same names. For `keys`, NULL forgets them all. */
int rg_pump_add_keys(rg_pump *pump, const rg_keys *keys);
int rg_pump_send_control(rg_pump *pump, const uint8_t *control, size_t bytes);

typedef enum {
    RG_EVENT_HANDSHAKE, /* it passed the mac1 check */
    RG_EVENT_CONTROL,   /* the far end's latest control message */
    RG_EVENT_CHANGE,    /* RG_NEWS_CHANGE, a new caller, hellos under a wrong key, or a port that closed */
    RG_EVENT_BUSY,      /* RG_NEWS_BUSY */
} rg_event_kind;

typedef struct {
    rg_pump *pump;
    rg_event_kind kind;
    uint32_t link, bytes;
    rg_address_pair source;
    uint8_t message[RG_MAX_HANDSHAKE_BYTES]; /* a handshake is without its MAC */
} rg_event;

/* A descriptor, still the pump's, that is readable while an event of it or of any of its sites waits. */
int rg_pump_doorbell(const rg_pump *pump);
/* Returns how many it has written. The sites take turns, so that none can keep another waiting. */
size_t rg_pump_take_events(rg_pump *pump, rg_event *events, size_t room);

/* All of one moment. */
typedef struct {
    rg_statistics datapath;
    rg_availability availability;
    rg_pump_statistics io;
} rg_reading;

void rg_pump_read(rg_pump *pump, rg_reading *reading);
