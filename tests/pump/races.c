/* Two pumps carry a checked stream while other threads make every call on them. For the sanitizers. */
#include <arpa/inet.h>
#include <assert.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "pump/pump.h"

enum { LINKS = 2, RECORD_BYTES = 20000, MEDDLERS = 4, UNREAD_BY_DEVICE = 4 };

static const uint8_t MAC1_KEY[RG_KEY_BYTES] = {1};
static const rg_settings SETTINGS = {
    .framing = RG_FRAMING_STREAM, .window_bytes = 1 << 20, .max_delay_ns = 500000000, .max_overhead = 0.5};
static const rg_link_settings LINK = {.role = RG_LINK_ACTIVE, .datagram_bytes = 1472, .framing_bytes = 66};

static struct end {
    rg_pump *pump;
    int records, sockets[LINKS];
    struct sockaddr_in names[LINKS];
} ends[2];
static sem_t room; /* a device drops what it has no room for */
static atomic_bool finished;
static atomic_uint rounds, handshakes;

static rg_address address_of(const struct sockaddr_in *name) {
    return (rg_address){.host = {[10] = 0xff, 0xff, 127, 0, 0, 1}, .port = ntohs(name->sin_port)};
}

static void open_end(struct end *end, rg_pump_port_kind kind) {
    int pair[2];
    assert((end->pump = rg_pump_new(&SETTINGS, 1)));
    assert(socketpair(AF_UNIX, SOCK_SEQPACKET, 0, pair) == 0);
    assert(rg_pump_attach(end->pump, kind, pair[1]) == 0);
    end->records = pair[0];
    for (int link = 0; link < LINKS; link++) {
        struct sockaddr *name = (struct sockaddr *)&end->names[link];
        end->names[link] = (struct sockaddr_in){AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
        end->sockets[link] = socket(AF_INET, SOCK_DGRAM, 0);
        assert(bind(end->sockets[link], name, sizeof *end->names) == 0);
        assert(getsockname(end->sockets[link], name, &(socklen_t){sizeof *end->names}) == 0);
    }
    rg_keys keys = {.send_id = 1, .receive_id = 1, .peer = 1, .confirmed = true};
    keys.send[0] = end == ends;
    keys.receive[0] = end != ends;
    assert(rg_pump_add_keys(end->pump, &keys) == 0);
}

static void *meddle(void *argument) {
    struct end *end = argument, *far = &ends[end == ends];
    while (!finished) {
        unsigned round = rounds++, link = rand() % LINKS;
        rg_address_pair peer = {.remote = address_of(&far->names[link])};
        assert(rg_pump_set_listener(end->pump, link, end->sockets[link], -1) == 0);
        rg_path_settings path = {LINK, .batches = true, .caller = -1, .search_count = 1, .search = {peer}};
        assert(rg_pump_set_path(end->pump, link, &path) == 0);
        rg_pump_set_peer(end->pump, link, &peer);
        rg_pump_settings settings = {SETTINGS, .mac1_count = 1, .threads = round / 16 % (RG_MAX_THREADS + 1)};
        memcpy(settings.mac1_keys, MAC1_KEY, sizeof MAC1_KEY);
        assert(rg_pump_configure(end->pump, &settings) == 0);

        uint8_t hello[1 + sizeof round + RG_MAC_BYTES] = {1};
        memcpy(hello + 1, &round, sizeof round);
        assert(rg_handshake_mac(MAC1_KEY, hello, 1 + sizeof round, hello + 1 + sizeof round));
        sendto(end->sockets[link], hello, sizeof hello, 0, (void *)&far->names[link], sizeof *far->names);
        assert(rg_pump_send_control(end->pump, hello, sizeof hello) == 0);
        rg_event events[4];
        for (size_t left = rg_pump_take_events(end->pump, events, 4); left--;) {
            handshakes += events[left].kind == RG_EVENT_HANDSHAKE;
            assert(events[left].kind != RG_EVENT_CONTROL || events[left].bytes == sizeof hello);
        }
        rg_pump_read(end->pump, &(rg_reading){0});
    }
    return NULL;
}

static void *produce(void *count) {
    static uint8_t record[RECORD_BYTES];
    for (int number = 0; number < *(int *)count; number++) {
        sem_wait(&room);
        memset(record, number, sizeof record);
        assert(write(ends[0].records, record, sizeof record) == sizeof record);
    }
    return NULL;
}

int main(int arguments, char **values) {
    assert(arguments == 3);
    int count = atoi(values[1]);
    pthread_t threads[MEDDLERS + 1];
    bool to_device = strcmp(values[2], "device") == 0;
    sem_init(&room, 0, to_device ? UNREAD_BY_DEVICE : count);
    open_end(&ends[0], RG_PORT_RECORDS);
    open_end(&ends[1], to_device ? RG_PORT_DEVICE : RG_PORT_RECORDS);
    for (int i = 0; i < MEDDLERS; i++)
        assert(pthread_create(&threads[i], NULL, meddle, &ends[i % 2]) == 0);
    assert(pthread_create(&threads[MEDDLERS], NULL, produce, &count) == 0);
    static uint8_t record[RECORD_BYTES + 1], expected[RECORD_BYTES];
    for (int number = 0; number < count; number++) {
        memset(expected, number, sizeof expected);
        assert(read(ends[1].records, record, sizeof record) == RECORD_BYTES);
        assert(memcmp(record, expected, RECORD_BYTES) == 0);
        sem_post(&room);
    }
    finished = true;
    for (int i = 0; i <= MEDDLERS; i++)
        pthread_join(threads[i], NULL);
    rg_pump_free(ends[0].pump);
    rg_pump_free(ends[1].pump);
    printf("%d records, %u rounds of calls, %u handshakes\n", count, rounds, handshakes);
    return handshakes == 0;
}
