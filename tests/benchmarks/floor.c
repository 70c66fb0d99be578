/* The least that a sealed UDP tunnel in user space can cost: the pump's system calls and cipher, and no
 * protocol.
 *
 *     floor DEVICE LOCAL_ADDRESS FAR_ADDRESS MTU
 *
 * It cuts each packet of a TUN into sealed datagrams, and joins them again. It has no queue, no repair and no
 * secret: the key is zero. It is a yardstick for tests/benchmarks/speed.py, and nothing else.
 */
#include <arpa/inet.h>
#include <err.h>
#include <fcntl.h>
#include <linux/if_tun.h>
#include <net/if.h>
#include <netinet/udp.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "crypto/aead.h"

enum { PORT = 6330, IP_UDP_BYTES = 28, BATCH = 8, BUFFER_BYTES = 8 << 20 };

typedef struct {
    uint32_t offset, packet_bytes, count; /* these are the nonce too */
} header;

static int tun, wire;
static size_t datagram_bytes;
static rg_aead *sealer, *opener;

static void set_option(int level, int option, int value) {
    if (setsockopt(wire, level, option, &value, sizeof value))
        err(1, "socket option %d", option);
}

static struct sockaddr *address(const char *text) {
    static struct sockaddr_in name;
    name =
        (struct sockaddr_in){.sin_family = AF_INET, .sin_port = htons(PORT), .sin_addr = {inet_addr(text)}};
    return (struct sockaddr *)&name;
}

static bool forward_one(void) {
    static uint8_t packet[RG_MAX_PACKET_BYTES], burst[RG_RUN_BYTES];
    static uint32_t count;
    ssize_t bytes = read(tun, packet, sizeof packet);
    size_t room = datagram_bytes - sizeof(header) - RG_TAG_BYTES, filled = 0;
    for (ssize_t offset = 0; offset < bytes;) {
        size_t part = least(room, bytes - offset);
        uint8_t *nonce = burst + filled;
        uint8_t *message = mempcpy(nonce, &(header){offset, bytes, count++}, sizeof(header));
        rg_aead_apply(sealer, nonce, memcpy(message, packet + offset, part), part);
        filled += sizeof(header) + part + RG_TAG_BYTES;
        offset += part;
        if (offset == bytes || filled + datagram_bytes > sizeof burst) {
            send(wire, burst, filled, 0);
            filled = 0;
        }
    }
    return bytes > 0;
}

static bool deliver_some(void) {
    static uint8_t packet[RG_MAX_PACKET_BYTES], run[1 << 16];
    static size_t joined;
    ssize_t bytes = recv(wire, run, sizeof run, 0);
    for (ssize_t at = 0; at < bytes; at += datagram_bytes) {
        header head;
        memcpy(&head, run + at, sizeof head);
        int64_t part = least(datagram_bytes, bytes - at) - (int64_t)(sizeof head + RG_TAG_BYTES);
        if (part <= 0 || (head.offset && head.offset != joined) || head.offset + part > RG_MAX_PACKET_BYTES ||
            !rg_aead_apply(opener, run + at, run + at + sizeof head, part))
            continue;
        memcpy(packet + head.offset, run + at + sizeof head, part);
        if ((joined = head.offset + part) == head.packet_bytes)
            (void)!write(tun, packet, joined);
    }
    return bytes > 0;
}

int main(int count, char **arguments) {
    if (count != 5)
        errx(2, "give DEVICE LOCAL_ADDRESS FAR_ADDRESS MTU");
    datagram_bytes = atoi(arguments[4]) - IP_UDP_BYTES;
    sealer = rg_aead_new(RG_CIPHER_AES_256_GCM, (uint8_t[RG_KEY_BYTES]){0}, true);
    opener = rg_aead_new(RG_CIPHER_AES_256_GCM, (uint8_t[RG_KEY_BYTES]){0}, false);
    struct ifreq device = {.ifr_flags = IFF_TUN | IFF_NO_PI | IFF_VNET_HDR};
    strncpy(device.ifr_name, arguments[1], IFNAMSIZ - 1);
    tun = open("/dev/net/tun", O_RDWR | O_NONBLOCK);
    wire = socket(AF_INET, SOCK_DGRAM | SOCK_NONBLOCK, 0);
    if (!sealer || !opener || ioctl(tun, TUNSETIFF, &device) ||
        ioctl(tun, TUNSETOFFLOAD, TUN_F_CSUM | TUN_F_TSO4) ||
        bind(wire, address(arguments[2]), sizeof(struct sockaddr_in)) ||
        connect(wire, address(arguments[3]), sizeof(struct sockaddr_in)))
        err(1, "cannot start");
    set_option(SOL_UDP, UDP_SEGMENT, datagram_bytes);
    set_option(SOL_UDP, UDP_GRO, 1);
    set_option(SOL_SOCKET, SO_RCVBUFFORCE, BUFFER_BYTES);
    set_option(SOL_SOCKET, SO_SNDBUFFORCE, BUFFER_BYTES);
    for (;;) {
        struct pollfd slots[] = {{.fd = wire, .events = POLLIN}, {.fd = tun, .events = POLLIN}};
        poll(slots, 2, -1);
        for (int i = 0; i < BATCH && slots[0].revents && deliver_some(); i++)
            continue;
        for (int i = 0; i < BATCH && forward_one(); i++)
            continue;
    }
}
