/* The encoder does nothing until a symbol that is not a source symbol is asked for. It works the first few of
 * those out directly, and solves for the intermediate symbols only when more are wanted. */
#include <string.h>

#include "codes/plan.h"
#include "codes/recipes.h"
#include "codes/stripe.h"

enum { MOST_RECIPES = 1024, MOST_AHEAD = 4 };

struct rg_encoder {
    rg_code code;
    uint32_t k; /* 0 until it is started */
    size_t symbol_bytes;
    const rg_short_design *design;
    const uint8_t *block, *const *scattered; /* one of them */
    uint32_t whole_symbols, present_symbols; /* a partial one between them is copied to `tail` */

    bool shaped, solved;
    uint32_t direct_count;
    uint32_t ahead_isi, ahead_count; /* the symbols in `ahead` */
    rg_graph graph;
    const rg_plan *plan; /* kept from block to block while it fits; NULL for the short code */
    uint32_t slots;
    rg_recipes wanted;
    rg_buffer tail, values, ahead;
    rg_buffer workspace; /* stripe after stripe */
};

rg_encoder *rg_encoder_new(void) {
    return calloc(1, sizeof(rg_encoder));
}

void rg_encoder_free(rg_encoder *encoder) {
    if (!encoder)
        return;
    rg_graph_free(&encoder->graph);
    rg_plan_release(encoder->plan);
    rg_recipes_free(&encoder->wanted);
    rg_buffer_free(&encoder->tail);
    rg_buffer_free(&encoder->values);
    rg_buffer_free(&encoder->ahead);
    rg_buffer_free(&encoder->workspace);
    free(encoder);
}

bool rg_encoder_start_padded(rg_encoder *encoder, rg_code code, uint32_t k, uint32_t symbol_bytes,
                             const void *block, size_t bytes) {
    encoder->k = 0;
    if (!rg_block_is_valid(code, k, symbol_bytes) || bytes > (size_t)k * symbol_bytes)
        return false;
    size_t partial = bytes % symbol_bytes;
    if (partial) {
        uint8_t *tail = rg_buffer_reserve(&encoder->tail, symbol_bytes);
        if (!tail)
            return false;
        memcpy(tail, (const uint8_t *)block + bytes - partial, partial);
        memset(tail + partial, 0, symbol_bytes - partial);
    }
    encoder->code = code;
    encoder->k = k;
    encoder->symbol_bytes = symbol_bytes;
    encoder->design = NULL;
    encoder->block = block;
    encoder->scattered = NULL;
    encoder->whole_symbols = bytes / symbol_bytes;
    encoder->present_symbols = encoder->whole_symbols + (partial != 0);
    encoder->shaped = encoder->solved = false;
    encoder->direct_count = encoder->ahead_count = 0;
    return true;
}

bool rg_encoder_start(rg_encoder *encoder, rg_code code, uint32_t k, uint32_t symbol_bytes,
                      const uint8_t *block) {
    return rg_encoder_start_padded(encoder, code, k, symbol_bytes, block, (size_t)k * symbol_bytes);
}

bool rg_encoder_start_scattered(rg_encoder *encoder, rg_code code, uint32_t k, uint32_t symbol_bytes,
                                const uint8_t *const *symbols) {
    bool started = rg_encoder_start(encoder, code, k, symbol_bytes, NULL);
    encoder->scattered = symbols;
    return started;
}

bool rg_encoder_redesign(rg_encoder *encoder, const rg_short_design *design) {
    if (!encoder->k || encoder->code != RG_CODE_SHORT || encoder->shaped ||
        !rg_short_suits(design, encoder->k))
        return false;
    encoder->design = design;
    return true;
}

/* NULL for a symbol of padding. */
static const uint8_t *source(const rg_encoder *encoder, uint32_t index) {
    if (index < encoder->whole_symbols)
        return encoder->scattered ? encoder->scattered[index]
                                  : encoder->block + index * encoder->symbol_bytes;
    return index < encoder->present_symbols ? encoder->tail.data : NULL;
}

static void copy_source(const rg_encoder *encoder, uint32_t index, uint8_t *out) {
    const uint8_t *symbol = source(encoder, index);
    if (symbol)
        memmove(out, symbol, encoder->symbol_bytes);
    else
        memset(out, 0, encoder->symbol_bytes);
}

static rg_sum copy_of_source(const rg_encoder *encoder, uint32_t index, size_t at, uint8_t *out) {
    const uint8_t *symbol = source(encoder, index);
    static const uint16_t no_picks[1];
    return (rg_sum){out, symbol ? symbol + at : NULL, no_picks, 0};
}

static bool shape(rg_encoder *encoder) {
    rg_graph *graph = &encoder->graph;
    rg_graph_shape(graph, encoder->code, encoder->k, encoder->design);
    if (encoder->plan && (encoder->plan->graph.code != graph->code || encoder->plan->graph.k != graph->k)) {
        rg_plan_release(encoder->plan);
        encoder->plan = NULL;
    }
    if (encoder->code == RG_CODE_SHORT)
        return rg_graph_precode(graph);
    if (!encoder->plan)
        encoder->plan = rg_plan_acquire(graph);
    return encoder->plan;
}

static void encode_directly(rg_encoder *encoder, uint32_t first_isi, uint32_t count, uint8_t *out) {
    uint8_t coefficients[RG_EXCHANGE_MAX_ROWS][RG_DIRECT_MAX_K], *outputs[RG_EXCHANGE_MAX_ROWS];
    const uint8_t *matrix[RG_EXCHANGE_MAX_ROWS], *inputs[RG_DIRECT_MAX_K];
    for (uint32_t i = 0; i < count; i++) {
        rg_plan_coefficients(encoder->plan, first_isi + i, coefficients[i]);
        matrix[i] = coefficients[i];
        outputs[i] = out + i * encoder->symbol_bytes;
    }
    for (uint32_t i = 0; i < encoder->present_symbols; i++)
        inputs[i] = source(encoder, i);
    rg_gf->multiply(outputs, matrix, count, inputs, encoder->present_symbols, encoder->symbol_bytes);
}

static bool prepare_to_solve(rg_encoder *encoder) {
    encoder->slots = encoder->graph.columns;
    if (encoder->plan) {
        const rg_solver *solver = &encoder->plan->solver;
        const uint8_t **values = rg_buffer_reserve(&encoder->values, solver->row_count * sizeof *values);
        if (!values)
            return false;
        for (uint32_t row = 0, checks = encoder->graph.check_count; row < solver->row_count; row++)
            values[row] = row < checks ? NULL : source(encoder, row - checks);
        encoder->slots = rg_solver_slots(solver);
    }
    return rg_buffer_reserve(&encoder->workspace, encoder->slots * rg_stripe_stride(encoder->symbol_bytes));
}

static void append_parities(const rg_encoder *encoder, size_t at, size_t bytes, rg_rows stripe) {
    const rg_graph *graph = &encoder->graph;
    rg_batch batch;
    rg_batch_start(&batch, stripe, bytes);
    for (uint32_t i = 0; i < graph->k; i++)
        rg_batch_add(&batch, copy_of_source(encoder, i, at, rg_row(stripe, i)));
    for (uint32_t check = 0; check < graph->check_count; check++) {
        uint32_t first = graph->check_start[check], count = graph->check_start[check + 1] - first - 1;
        rg_batch_add(&batch, (rg_sum){rg_row(stripe, graph->k + check), NULL, graph->members + first, count});
    }
    rg_batch_flush(&batch);
}

static bool list_wanted(rg_encoder *encoder, uint32_t first_isi, uint32_t count, uint8_t *out) {
    rg_recipes_clear(&encoder->wanted);
    for (uint32_t i = 0; i < count; i++) {
        uint16_t *picks = rg_recipes_open(&encoder->wanted);
        if (!picks)
            return false;
        uint32_t terms = rg_graph_row(&encoder->graph, first_isi + i, picks);
        if (encoder->plan)
            terms = rg_solver_locate(&encoder->plan->solver, picks, terms);
        rg_recipes_close(&encoder->wanted, terms, out + i * encoder->symbol_bytes);
    }
    return true;
}

/* The first symbols are summed from each stripe as soon as that is solved, while it is still in the cache. */
static bool encode_from_stripes(rg_encoder *encoder, uint32_t first_isi, uint32_t count, uint8_t *out) {
    if (!list_wanted(encoder, first_isi, count, out) || (!encoder->solved && !prepare_to_solve(encoder)))
        return false;
    RG_FOR_EACH_STRIPE(at, bytes, encoder->symbol_bytes) {
        rg_rows stripe = {(uint8_t *)encoder->workspace.data + at * encoder->slots, rg_stripe_stride(bytes)};
        if (!encoder->solved && encoder->plan)
            rg_solver_run(&encoder->plan->solver, encoder->values.data, at, bytes, stripe);
        else if (!encoder->solved)
            append_parities(encoder, at, bytes, stripe);
        rg_recipes_run(&encoder->wanted, stripe, at, bytes);
    }
    return encoder->solved = true;
}

static bool encode_directly_if_it_pays(rg_encoder *encoder, uint32_t first_isi, uint32_t count,
                                       uint8_t *out) {
    enum { PASS_COST = 1 };
    if (encoder->solved || encoder->direct_count + count > rg_direct_limit(&encoder->graph, RG_ENCODING_COST))
        return false;
    encoder->direct_count += count + PASS_COST;
    encode_directly(encoder, first_isi, count, out);
    return true;
}

/* A pass over the block costs more than a few more products, and a symbol that is asked for singly is likely
 * to be followed by the next. So a pass makes two, and later ones as many as the kernel does at once. */
static bool encode_ahead(rg_encoder *encoder, uint32_t esi, uint32_t isi, uint8_t *out) {
    if (isi - encoder->ahead_isi >= encoder->ahead_count) {
        size_t count = rg_min(rg_max(2 * encoder->ahead_count, 2), MOST_AHEAD);
        count = rg_min(count, rg_code_last_esi(encoder->code, encoder->k) - esi + 1);
        encoder->ahead_count = 0;
        if (!rg_buffer_reserve(&encoder->ahead, count * encoder->symbol_bytes) ||
            !encode_directly_if_it_pays(encoder, isi, count, encoder->ahead.data))
            return false;
        encoder->ahead_isi = isi;
        encoder->ahead_count = count;
    }
    memcpy(out, (uint8_t *)encoder->ahead.data + (isi - encoder->ahead_isi) * encoder->symbol_bytes,
           encoder->symbol_bytes);
    return true;
}

static bool encode(rg_encoder *encoder, uint32_t first_esi, uint32_t count, uint8_t *out) {
    if (!encoder->shaped && !(encoder->shaped = shape(encoder)))
        return false;
    uint32_t first_isi = rg_graph_isi(&encoder->graph, encoder->k, first_esi);
    if (count == 1 ? encode_ahead(encoder, first_esi, first_isi, out)
                   : encode_directly_if_it_pays(encoder, first_isi, count, out))
        return true;
    for (uint32_t done = 0; done < count; done += MOST_RECIPES)
        if (!encode_from_stripes(encoder, first_isi + done, rg_min(count - done, MOST_RECIPES),
                                 out + done * encoder->symbol_bytes))
            return false;
    return true;
}

bool rg_encoder_symbols(rg_encoder *encoder, uint32_t first_esi, uint32_t count, void *symbols) {
    if (!encoder->k || (uint64_t)first_esi + count > rg_code_last_esi(encoder->code, encoder->k) + 1)
        return false;
    uint8_t *out = symbols;
    if (rg_code_describe(encoder->code).systematic)
        for (; count && first_esi < encoder->k; count--, out += encoder->symbol_bytes)
            copy_source(encoder, first_esi++, out);
    return !count || encode(encoder, first_esi, count, out);
}

bool rg_encoder_symbol(rg_encoder *encoder, uint32_t esi, uint8_t *out) {
    return rg_encoder_symbols(encoder, esi, 1, out);
}
