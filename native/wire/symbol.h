/* The messages that carry blocks. */
#pragma once
#include "wire/message.h"

/* How a block is cut into symbols. With k = 1 there is no code: every symbol is the block itself. */
typedef struct {
    rg_code code;
    uint32_t bytes, symbol_bytes, k;
} rg_shape;

/* The shape with the largest symbols that `code` allows. */
rg_shape rg_shape_of(rg_code code, uint32_t bytes, uint32_t max_symbol_bytes);
/* What a block takes of the window, bookkeeping included. Both ends count alike. */
uint32_t rg_shape_cost(const rg_shape *shape);
bool rg_shape_is_source(const rg_shape *shape, uint32_t esi);
/* The last source symbol travels without its padding. */
uint32_t rg_shape_sent_bytes(const rg_shape *shape, uint32_t esi);

/* A symbol, or a fragment of one, for a link whose MTU is too small for the whole. */
typedef struct {
    rg_lane lane;
    uint32_t block, esi;
    rg_shape shape;
    uint32_t offset, bytes;
    const uint8_t *data;
} rg_fragment;

/* Writes all but the data, and returns where that goes. */
uint8_t *rg_fragment_write_header(const rg_fragment *fragment, unsigned ack_delay, uint8_t *out);
/* False if it makes no sense. The fragment points into `message`. */
bool rg_fragment_read(rg_fragment *fragment, const uint8_t *message, size_t bytes);

/* A *short symbol* is a whole block of one symbol. It needs no shape, and leaves out the zeros among its
 * first bytes, which are mostly lengths and a virtio-net header. */
bool rg_can_be_short(const rg_fragment *symbol);
bool rg_is_short(const uint8_t *message);
/* Returns its length, which is less than that of the ordinary form. */
size_t rg_short_symbol_write(const rg_fragment *symbol, unsigned ack_delay, uint8_t *out);
/* False if it makes no sense. The symbol points into `block`, which holds RG_MAX_SYMBOL_BYTES. */
bool rg_short_symbol_read(rg_fragment *symbol, const uint8_t *message, size_t bytes, uint8_t *block);
