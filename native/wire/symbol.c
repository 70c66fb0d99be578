#include "wire/symbol.h"

enum { BLOCK_BOOKKEEPING_BYTES = 256, SYMBOL_BOOKKEEPING_BYTES = 64, FEW_SYMBOLS = 8 };
enum { SIZE_BITS = 14 }; /* of the symbol size's field; the lane's upper bits have the rest */
/* A short symbol has this in place of a code, and a bit for each of its first bytes in place of a size. */
enum { NO_CODE = 3, SHORT_HEADER_BYTES = 7, MASKED_BYTES = SIZE_BITS };

static uint32_t symbols_in(uint32_t bytes, uint32_t symbol_bytes) {
    return (bytes + symbol_bytes - 1) / symbol_bytes;
}

rg_shape rg_shape_of(rg_code code, uint32_t bytes, uint32_t max_symbol_bytes) {
    if (bytes <= max_symbol_bytes)
        return (rg_shape){code, bytes, bytes, 1};
    uint32_t min_k = rg_code_describe(code).min_k;
    uint32_t k = symbols_in(bytes, max_symbol_bytes);
    /* A repair symbol is never short, so a few symbols are best made equal. Many keep the full size for GSO.
     */
    uint32_t symbol_bytes = k < min_k          ? bytes / min_k
                            : k <= FEW_SYMBOLS ? symbols_in(bytes, k)
                                               : max_symbol_bytes;
    return (rg_shape){code, bytes, symbol_bytes, symbols_in(bytes, symbol_bytes)};
}

uint32_t rg_shape_cost(const rg_shape *shape) {
    return BLOCK_BOOKKEEPING_BYTES + shape->k * (shape->symbol_bytes + SYMBOL_BOOKKEEPING_BYTES);
}

bool rg_shape_is_source(const rg_shape *shape, uint32_t esi) {
    return shape->k == 1 || (esi < shape->k && rg_code_describe(shape->code).systematic);
}

uint32_t rg_shape_sent_bytes(const rg_shape *shape, uint32_t esi) {
    bool is_last_source = esi == shape->k - 1 && rg_shape_is_source(shape, esi);
    return is_last_source ? shape->bytes - esi * shape->symbol_bytes : shape->symbol_bytes;
}

static bool shape_is_valid(const rg_shape *shape) {
    if (shape->k == 1)
        return shape->symbol_bytes == shape->bytes;
    rg_code_traits traits = rg_code_describe(shape->code);
    return shape->symbol_bytes >= RG_MIN_SYMBOL_BYTES && shape->k >= traits.min_k &&
           shape->k <= least(traits.max_k, RG_MAX_BLOCK_SYMBOLS);
}

uint8_t *rg_fragment_write_header(const rg_fragment *fragment, unsigned ack_delay, uint8_t *out) {
    bool whole = fragment->bytes == rg_shape_sent_bytes(&fragment->shape, fragment->esi);
    out[0] = rg_lead_byte(whole ? RG_KIND_SYMBOL : RG_KIND_FRAGMENT, ack_delay) | (fragment->lane & 1) << 2 |
             fragment->shape.code;
    rg_store(out + 1, fragment->block, 4);
    rg_store(out + 5, fragment->shape.bytes, 3);
    rg_store(out + 8, fragment->shape.symbol_bytes | (fragment->lane >> 1) << SIZE_BITS, 2);
    rg_store(out + 10, fragment->esi, 2);
    if (whole)
        return out + RG_SYMBOL_HEADER_BYTES;
    rg_store(out + 12, fragment->offset, 2);
    return out + RG_FRAGMENT_HEADER_BYTES;
}

bool rg_fragment_read(rg_fragment *fragment, const uint8_t *message, size_t bytes) {
    bool whole = rg_lead_kind(message[0]) == RG_KIND_SYMBOL;
    size_t header_bytes = whole ? RG_SYMBOL_HEADER_BYTES : RG_FRAGMENT_HEADER_BYTES;
    if (bytes <= header_bytes)
        return false;
    *fragment = (rg_fragment){
        .lane = (message[0] >> 2 & 1) | rg_load(message + 8, 2) >> SIZE_BITS << 1,
        .block = rg_load(message + 1, 4),
        .shape = {message[0] & 3, rg_load(message + 5, 3), rg_load(message + 8, 2) % (1 << SIZE_BITS), 0},
        .esi = rg_load(message + 10, 2),
        .offset = whole ? 0 : rg_load(message + 12, 2),
        .bytes = bytes - header_bytes,
        .data = message + header_bytes,
    };
    rg_shape *shape = &fragment->shape;
    if (fragment->lane >= RG_LANES || shape->code > RG_CODE_SHORT || !shape->symbol_bytes ||
        shape->symbol_bytes > RG_MAX_SYMBOL_BYTES)
        return false;
    shape->k = symbols_in(shape->bytes, shape->symbol_bytes);
    if (!shape_is_valid(shape))
        return false;
    if (shape->k == 1) /* so that it has the shape of its short form */
        shape->code = RG_CODE_RAPTORQ;
    uint32_t sent_bytes = rg_shape_sent_bytes(shape, fragment->esi);
    return whole ? fragment->bytes == sent_bytes : fragment->offset + fragment->bytes <= sent_bytes;
}

bool rg_can_be_short(const rg_fragment *symbol) {
    return symbol->shape.k == 1 && symbol->bytes == symbol->shape.bytes && symbol->bytes >= MASKED_BYTES;
}

bool rg_is_short(const uint8_t *message) {
    return rg_lead_kind(message[0]) == RG_KIND_SYMBOL && (message[0] & 3) == NO_CODE;
}

size_t rg_short_symbol_write(const rg_fragment *symbol, unsigned ack_delay, uint8_t *out) {
    uint8_t *at = out + SHORT_HEADER_BYTES;
    uint32_t mask = 0;
    for (unsigned i = 0; i < MASKED_BYTES; i++)
        if (symbol->data[i]) {
            mask |= 1 << i;
            *at++ = symbol->data[i];
        }
    out[0] = rg_lead_byte(RG_KIND_SYMBOL, ack_delay) | (symbol->lane & 1) << 2 | NO_CODE;
    rg_store(out + 1, symbol->block, 4);
    rg_store(out + 5, mask | (symbol->lane >> 1) << SIZE_BITS, 2);
    memcpy(at, symbol->data + MASKED_BYTES, symbol->bytes - MASKED_BYTES);
    return at - out + symbol->bytes - MASKED_BYTES;
}

bool rg_short_symbol_read(rg_fragment *symbol, const uint8_t *message, size_t bytes, uint8_t *block) {
    if (bytes < SHORT_HEADER_BYTES)
        return false;
    uint32_t field = rg_load(message + 5, 2), mask = field % (1 << SIZE_BITS);
    size_t head_bytes = SHORT_HEADER_BYTES + __builtin_popcount(mask);
    rg_lane lane = (message[0] >> 2 & 1) | field >> SIZE_BITS << 1;
    if (lane >= RG_LANES || bytes < head_bytes || bytes - head_bytes > RG_MAX_SYMBOL_BYTES - MASKED_BYTES)
        return false;
    const uint8_t *at = message + SHORT_HEADER_BYTES;
    for (unsigned i = 0; i < MASKED_BYTES; i++)
        block[i] = mask >> i & 1 ? *at++ : 0;
    memcpy(block + MASKED_BYTES, at, bytes - head_bytes);
    uint32_t length = MASKED_BYTES + bytes - head_bytes;
    *symbol = (rg_fragment){.lane = lane,
                            .block = rg_load(message + 1, 4),
                            .shape = {RG_CODE_RAPTORQ, length, length, 1},
                            .bytes = length,
                            .data = block};
    return true;
}
