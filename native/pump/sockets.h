/* What the links' sockets and the ports have in common. */
#pragma once
#include <netinet/in.h>
#include <string.h>
#include <sys/socket.h>

#include "pump/pump.h"

typedef union {
    struct sockaddr any;
    struct sockaddr_in v4;
    struct sockaddr_in6 v6;
} rg_sockaddr;

rg_address rg_address_from(const rg_sockaddr *name);
/* Returns the name's length. An IPv4 address gets an IPv4 name, which a dual-stack socket takes too. */
socklen_t rg_address_to(const rg_address *address, rg_sockaddr *name);
bool rg_address_is_ipv4(const rg_address *address);
/* False for the source of a host that has no address yet. */
bool rg_address_is_answerable(const rg_address *address);

/* The room that a message needs for rg_message_local, and for rg_message_add_local. */
#define RG_LOCAL_CONTROL_BYTES (2 * CMSG_SPACE(sizeof(struct in6_pktinfo)))

/* Has the kernel tell which of this host's addresses each datagram came to. */
void rg_socket_ask_for_local(int descriptor);
/* Takes that address from a control message, if it holds one that an answer can come from. */
void rg_message_local(const struct cmsghdr *control, uint8_t local[16]);
void rg_message_add_local(struct msghdr *message, const rg_address_pair *pair);

static inline bool rg_pair_has_local(const rg_address_pair *pair) {
    return memcmp(pair->local, &in6addr_any, sizeof pair->local) != 0;
}

static inline bool rg_address_equal(const rg_address *a, const rg_address *b) {
    return memcmp(a, b, sizeof *a) == 0;
}

/* A non-blocking duplicate, or -1 with errno set. */
int rg_descriptor_adopt(int descriptor);
bool rg_socket_set(int descriptor, int level, int option, int value);
/* -1 if the kernel does not know the option. */
int rg_socket_get(int descriptor, int level, int option);
/* Asks for buffers that ride out a stall of the pump, and settles for what is granted. */
void rg_socket_enlarge(int descriptor, uint32_t window_bytes);
/* Gives `message` one more control message. Its msg_control must have room for it. */
void rg_message_add_control(struct msghdr *message, int level, int type, const void *value, size_t bytes);
