/* A record is a piece of a proxied TCP connection. It travels among a TUN's packets, and its header stands
 * where they have their virtio-net header. docs/dev/protocol.md is the specification.
 *
 * The datapath never drops a record, and keeps those of one flow and class in order. */
#pragma once
#include "base/numbers.h"
#include "wire/settings.h"

enum {
    RG_RECORD_MARK = 0x80, /* a flag that no kernel sets */
    RG_RECORD_CLASS_SHIFT = 4,
    RG_RECORD_HEADER_BYTES = RG_VNET_HEADER_BYTES,
};

typedef enum {
    RG_RECORD_HELLO,
    RG_RECORD_OPEN,
    RG_RECORD_OPEN_EARLY,
    RG_RECORD_ACCEPT,
    RG_RECORD_CONFIRM,
    RG_RECORD_DATA,
    RG_RECORD_URGENT,
    RG_RECORD_END,
    RG_RECORD_DSCP,
    RG_RECORD_CLOSE,
    RG_RECORD_RESET,
    /* These answer the other direction, so they are a flow apart, and wait for no data. */
    RG_RECORD_CREDIT,
    RG_RECORD_DSCP_TAKEN,
} rg_record_kind;

typedef struct {
    rg_traffic_class traffic_class;
    rg_record_kind kind;
    uint32_t stream, value;
} rg_record;

static inline bool rg_is_record(const uint8_t *packet, size_t bytes) {
    return bytes >= RG_RECORD_HEADER_BYTES && packet[0] & RG_RECORD_MARK;
}

static inline rg_record rg_record_read(const uint8_t *header) {
    return (rg_record){(header[0] >> RG_RECORD_CLASS_SHIFT) % RG_CLASSES, header[1], rg_load(header + 2, 4),
                       rg_load(header + 6, 4)};
}

static inline void rg_record_write(rg_record record, uint8_t *header) {
    header[0] = RG_RECORD_MARK | record.traffic_class << RG_RECORD_CLASS_SHIFT;
    header[1] = record.kind;
    rg_store(header + 2, record.stream, 4);
    rg_store(header + 6, record.value, 4);
}

static inline bool rg_record_is_answer(rg_record record) {
    return record.kind >= RG_RECORD_CREDIT;
}
