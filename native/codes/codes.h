/* The fountain codes behind one interface.
 *
 * A block is k symbols of symbol_bytes each, end to end. Encoders and decoders are reusable: starting one
 * on a new block allocates only if that block is larger than any before. Each belongs to one thread at a
 * time; different ones may run in parallel.
 */
#pragma once
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* These numbers are on the wire. */
typedef enum {
    RG_CODE_RAPTORQ = 0,
    RG_CODE_R10 = 1,
    RG_CODE_SHORT = 2,
} rg_code;

/* What a scheduler has to know of a code. Every k from min_k to max_k is valid. */
typedef struct {
    uint32_t min_k, max_k;
    bool systematic; /* ESIs below k are the source symbols themselves */
} rg_code_traits;

rg_code_traits rg_code_describe(rg_code code);
uint32_t rg_code_last_esi(rg_code code, uint32_t k);
/* The mean number of symbols beyond k that decoding takes, when some source symbols were lost. */
double rg_code_overhead(rg_code code, uint32_t k);

typedef struct rg_encoder rg_encoder;

rg_encoder *rg_encoder_new(void);
void rg_encoder_free(rg_encoder *encoder);
/* Borrows `block` until the next start. False if an argument is out of range or memory ran out. */
bool rg_encoder_start(rg_encoder *encoder, rg_code code, uint32_t k, uint32_t symbol_bytes,
                      const uint8_t *block);
/* The same for symbols that lie apart. It borrows them and their list. */
bool rg_encoder_start_scattered(rg_encoder *encoder, rg_code code, uint32_t k, uint32_t symbol_bytes,
                                const uint8_t *const *symbols);
/* Writes one symbol. False if the ESI is out of range or memory ran out. */
bool rg_encoder_symbol(rg_encoder *encoder, uint32_t esi, uint8_t *out);

typedef struct rg_decoder rg_decoder;

typedef enum {
    RG_DECODE_MORE,    /* taken; the block is not whole yet */
    RG_DECODE_DONE,    /* the block is whole, now or already */
    RG_DECODE_USELESS, /* a duplicate, an ESI out of range, or no room for it */
} rg_decode_result;

rg_decoder *rg_decoder_new(void);
void rg_decoder_free(rg_decoder *decoder);
/* Borrows `block` until the next start, and rebuilds the source symbols in it. A systematic code's source
 * symbol is in place as soon as it is added, and does not change afterwards. False as for the encoder. */
bool rg_decoder_start(rg_decoder *decoder, rg_code code, uint32_t k, uint32_t symbol_bytes, uint8_t *block);
/* Copies what it keeps of `symbol`. Memory stays bounded whatever is added. */
rg_decode_result rg_decoder_add(rg_decoder *decoder, uint32_t esi, const uint8_t *symbol);
/* The fewest further symbols that could complete the block: 0 only once it is whole. */
uint32_t rg_decoder_missing(const rg_decoder *decoder);
/* Whether source symbol `index` is in place in the block. */
bool rg_decoder_has_source(const rg_decoder *decoder, uint32_t index);

/* Batches and study options, for the Python API. */

/* As rg_encoder_start, for a block of which only the first `bytes` exist; the rest counts as zero. */
bool rg_encoder_start_padded(rg_encoder *encoder, rg_code code, uint32_t k, uint32_t symbol_bytes,
                             const void *block, size_t bytes);
/* Writes `count` symbols end to end. */
bool rg_encoder_symbols(rg_encoder *encoder, uint32_t first_esi, uint32_t count, void *out);

enum { RG_ADD_BAD_ESI = -1 };
/* Adds symbols that lie end to end until the block is whole, and returns how many that took, or `count`.
 * If any ESI is out of range, it adds none. */
int64_t rg_decoder_add_many(rg_decoder *decoder, const int64_t *esis, const void *symbols, size_t count);
/* Whether a symbol has been dropped for want of memory since the start. */
bool rg_decoder_starved(const rg_decoder *decoder);

/* The largest block size of RFC 6330's table 2 that is at most `limit`, or 0. */
uint32_t rg_raptorq_size_at_most(uint32_t limit);

enum { RG_SHORT_MAX_DEGREES = 128, RG_SHORT_MAX_PARITIES = 256, RG_SHORT_CERTAIN = 1000000 };

typedef struct {
    uint32_t parities;     /* p */
    uint32_t check_degree; /* D, which only the published precode uses */
    uint16_t seed;         /* of the table and the precode */
    bool published_precode;
    bool peeling_only;
    struct {
        uint32_t degree;
        uint32_t chance;             /* out of RG_SHORT_CERTAIN */
    } degrees[RG_SHORT_MAX_DEGREES]; /* read until the chances add up to certainty */
} rg_short_design;

/* The design that RG_CODE_SHORT has on the wire. False if k is out of range. */
bool rg_short_standard(uint32_t k, rg_short_design *design);
/* Swap another design in, straight after a start with RG_CODE_SHORT. They borrow it until the next start.
 * False if it does not suit the block. */
bool rg_encoder_redesign(rg_encoder *encoder, const rg_short_design *design);
bool rg_decoder_redesign(rg_decoder *decoder, const rg_short_design *design);
