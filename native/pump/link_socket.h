/* A link's UDP socket, and where it sends. No error is fatal: to the datapath, all of them are loss. */
#pragma once
#include "pump/tcp_fallback.h"

typedef struct {
    int descriptor; /* -1 for none */
    int discovery;  /* likewise */
    bool borrows;   /* `descriptor` is that of the link `lender`, which reads it */
    uint32_t lender;
    bool sends_singly;
    rg_tcp_fallback tcp;
    uint32_t window_bytes;           /* that its buffers suit */
    rg_socket_statistics statistics; /* holds the peer; `overflows` are those of earlier sockets */
    int64_t peer_heard_ns;
    int64_t dark_ns; /* as the datapath last said */
    rg_address_pair search[RG_MAX_SEARCH_ADDRESSES];
    size_t search_count, search_turn;
    int64_t searched_ns;
    uint8_t search_tag[RG_MAC_BYTES]; /* the end of the last datagram sent to them */
    unsigned batch;                   /* how many arrivals to read at once */
    int64_t arrival_ns;               /* the latest */
} rg_link_socket;

/* Takes a duplicate of `descriptor`, or none for -1, in place of the one it has. Returns 0 or an errno. */
int rg_link_socket_replace(rg_link_socket *link, int descriptor);
int rg_link_socket_replace_discovery(rg_link_socket *link, int descriptor);
/* Sends through the socket of `lender` from now on. Call it again whenever that is replaced. */
void rg_link_socket_borrow(rg_link_socket *link, const rg_link_socket *listeners, uint32_t lender);
/* Enlarges its buffers, if the window has outgrown them. */
void rg_link_socket_suit(rg_link_socket *link, uint32_t window_bytes);
/* Sends to the peer until the kernel refuses, and returns how many datagrams it took. Any thread may. */
size_t rg_link_socket_try(const rg_link_socket *link, const rg_burst *burst);
/* Sends all but the first `sent` datagrams, and deals with refusals. */
void rg_link_socket_send(rg_link_socket *link, const rg_burst *burst, size_t sent, int64_t now_ns);
/* The link's latest authentic datagram came from `source`. */
void rg_link_socket_follow(rg_link_socket *link, const rg_address_pair *source, int64_t now_ns);
/* Whether this is our own search: the kernel hands every IPv4 broadcast back to its sender. */
bool rg_link_socket_is_echo(const rg_link_socket *link, const uint8_t *datagram, size_t bytes);
/* Takes what the kernel has queued about earlier datagrams, such as ICMP errors. */
void rg_link_socket_read_errors(rg_link_socket *link, int64_t now_ns);
void rg_link_socket_record_error(rg_link_socket *link, int error, int64_t now_ns);
rg_socket_statistics rg_link_socket_statistics(const rg_link_socket *link);
