/* The body of every SIMD kernel. The file that includes it defines:
 *
 *   vector, multiplier      a register of bytes; a factor, made ready by multiplier_of() for times()
 *   doubled()               times 2, which has a shorter way
 *   TARGET                  the attribute that enables its instructions
 *   NARROWER                the kernel for rows shorter than one vector
 *   TILE_VECTORS            the width of the tile of products that fits in its registers
 *
 * Rows are worked in runs of up to eight vectors, which stay in registers while all the inputs pass by. The
 * last vector of a row ends where the row does, overlapping the one before, so no byte loop is needed.
 */
#include <stdbool.h>
#include <string.h>

#define INLINE TARGET static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 8")

enum { WIDTH = sizeof(vector), RUN_VECTORS = 8, RUN_BYTES = RUN_VECTORS * WIDTH, TILE_ROWS = 4 };
enum { LINE_BYTES = 64, PREFETCH_AHEAD = 6 };

typedef struct {
    size_t start; /* in the row */
    size_t last;  /* the offset of its last vector from there */
    int vectors;
} run;

INLINE vector load(const uint8_t *from) {
    vector value;
    memcpy(&value, from, WIDTH);
    return value;
}

INLINE void store(uint8_t *to, vector value) {
    memcpy(to, &value, WIDTH);
}

INLINE size_t offset(run part, int index) {
    return index == part.vectors - 1 ? part.last : (size_t)index * WIDTH;
}

/* Hides how the address was reached, or GCC spends a register on each vector's offset. */
INLINE uint8_t *within(run part, const uint8_t *row) {
    row += part.start;
    __asm__("" : "+r"(row));
    return (uint8_t *)row;
}

/* Never leaves less than a vector, so runs do not overlap and a row can be updated in place. */
INLINE size_t run_bytes(size_t left) {
    return left <= RUN_BYTES ? left : left < RUN_BYTES + WIDTH ? RUN_BYTES / 2 : RUN_BYTES;
}

/* Calls `function` on each run of a row, with the number of vectors as a constant. */
#define RUN_OF(vectors, function, ...)                                                                       \
    case vectors:                                                                                            \
        function((run){start, length - WIDTH, vectors}, __VA_ARGS__);                                        \
        break;
#define FOR_EACH_RUN(bytes, ...)                                                                             \
    for (size_t start = 0, length; start < (bytes); start += length) {                                       \
        length = run_bytes((bytes)-start);                                                                   \
        switch ((length + WIDTH - 1) / WIDTH) {                                                              \
            RUN_OF(1, __VA_ARGS__)                                                                           \
            RUN_OF(2, __VA_ARGS__)                                                                           \
            RUN_OF(3, __VA_ARGS__)                                                                           \
            RUN_OF(4, __VA_ARGS__)                                                                           \
            RUN_OF(5, __VA_ARGS__)                                                                           \
            RUN_OF(6, __VA_ARGS__)                                                                           \
            RUN_OF(7, __VA_ARGS__)                                                                           \
            RUN_OF(8, __VA_ARGS__)                                                                           \
        }                                                                                                    \
    }
#define FOR_EACH_VECTOR(v, part) UNROLLED for (int v = 0; v < (part).vectors; v++)

INLINE void store_run(run part, uint8_t *row, const vector *values) {
    row = within(part, row);
    FOR_EACH_VECTOR(v, part) {
        store(row + offset(part, v), values[v]);
    }
}

INLINE void add_to_run(run part, uint8_t *row, const vector *values) {
    row = within(part, row);
    vector last = load(row + part.last); /* before its neighbour's store changes the overlap */
    FOR_EACH_VECTOR(v, part) {
        uint8_t *at = row + offset(part, v);
        store(at, values[v] ^ (v == part.vectors - 1 ? last : load(at)));
    }
}

INLINE void add_from_run(run part, vector *values, const uint8_t *row) {
    row = within(part, row);
    FOR_EACH_VECTOR(v, part) {
        values[v] ^= load(row + offset(part, v));
    }
}

INLINE void prefetch_run(run part, const uint8_t *row) {
    row = within(part, row);
    UNROLLED for (int at = 0; at <= part.vectors * WIDTH; at += LINE_BYTES) {
        __builtin_prefetch(row + at);
    }
}

/* The picked rows are likely in a near cache, and the others not. */
INLINE void sums_run(run part, const rg_sum *list, size_t count, rg_rows rows) {
    for (const rg_sum *sum = list, *end = list + count; sum < end; sum++) {
        if (end - sum > PREFETCH_AHEAD)
            prefetch_run(part,
                         sum[PREFETCH_AHEAD].first ? sum[PREFETCH_AHEAD].first : sum[PREFETCH_AHEAD].out);
        vector total[RUN_VECTORS] = {0};
        if (sum->first)
            add_from_run(part, total, sum->first);
        for (const uint16_t *pick = sum->picks, *last = pick + sum->count; pick < last; pick++)
            add_from_run(part, total, rg_row(rows, *pick));
        store_run(part, sum->out, total);
    }
}

TARGET static void sums(const rg_sum *list, size_t count, rg_rows rows, size_t bytes) {
    if (bytes < WIDTH)
        NARROWER.sums(list, count, rows, bytes);
    else
        FOR_EACH_RUN(bytes, sums_run, list, count, rows)
}

TARGET static void add_scaled(uint8_t *out, const uint8_t *in, uint8_t factor, size_t bytes) {
    if (bytes < WIDTH) {
        NARROWER.add_scaled(out, in, factor, bytes);
        return;
    }
    multiplier by = multiplier_of(factor);
    size_t last = bytes - WIDTH;
    vector tail = load(out + last) ^ times(load(in + last), by);
    for (size_t at = 0; at < last; at += WIDTH)
        store(out + at, load(out + at) ^ times(load(in + at), by));
    store(out + last, tail);
}

INLINE void multiply_tile(run part, int rows, uint8_t *const *out, const uint8_t *const *matrix,
                          const uint8_t *const *in, size_t columns) {
    vector total[TILE_ROWS][TILE_VECTORS] = {0}, input[TILE_VECTORS];
    for (size_t c = 0; c < columns; c++) {
        if (c + PREFETCH_AHEAD < columns) /* a block that waited for its repair has left the cache */
            prefetch_run(part, in[c + PREFETCH_AHEAD]);
        FOR_EACH_VECTOR(v, part) {
            input[v] = load(in[c] + part.start + offset(part, v));
        }
        UNROLLED for (int r = 0; r < rows; r++) {
            multiplier by = multiplier_of(matrix[r][c]);
            FOR_EACH_VECTOR(v, part) {
                total[r][v] ^= times(input[v], by);
            }
        }
    }
    UNROLLED for (int r = 0; r < rows; r++) {
        store_run(part, out[r], total[r]);
    }
}

INLINE void multiply_run(run part, uint8_t *const *out, const uint8_t *const *matrix, size_t rows,
                         const uint8_t *const *in, size_t columns) {
    for (; rows >= TILE_ROWS; rows -= TILE_ROWS, out += TILE_ROWS, matrix += TILE_ROWS)
        multiply_tile(part, TILE_ROWS, out, matrix, in, columns);
    if (rows == 3)
        multiply_tile(part, 3, out, matrix, in, columns);
    else if (rows == 2)
        multiply_tile(part, 2, out, matrix, in, columns);
    else if (rows == 1)
        multiply_tile(part, 1, out, matrix, in, columns);
}

TARGET static void multiply(uint8_t *const *out, const uint8_t *const *matrix, size_t rows,
                            const uint8_t *const *in, size_t columns, size_t bytes) {
    if (bytes < WIDTH) {
        NARROWER.multiply(out, matrix, rows, in, columns, bytes);
        return;
    }
    size_t at = 0, last = bytes - WIDTH;
    for (; at + (TILE_VECTORS - 1) * WIDTH < bytes; at += TILE_VECTORS * WIDTH) {
        size_t end = at + (TILE_VECTORS - 1) * WIDTH;
        multiply_run((run){at, (end < last ? end : last) - at, TILE_VECTORS}, out, matrix, rows, in, columns);
    }
    for (; at < bytes; at += WIDTH)
        multiply_run((run){at < last ? at : last, 0, 1}, out, matrix, rows, in, columns);
}

INLINE void scan_run(run part, uint8_t *result, rg_rows out, rg_rows in, const rg_taps *taps, size_t count,
                     bool doubling) {
    vector total[RUN_VECTORS] = {0};
    for (size_t i = 0; i < count; i++) {
        FOR_EACH_VECTOR(v, part) {
            total[v] = doubling ? doubled(total[v]) : total[v];
        }
        add_from_run(part, total, rg_row(in, i));
        add_to_run(part, rg_row(out, taps[i].row[0]), total);
        add_to_run(part, rg_row(out, taps[i].row[1]), total);
    }
    store_run(part, result, total);
}

TARGET static void scan(uint8_t *total, rg_rows out, rg_rows in, const rg_taps *taps, size_t count,
                        uint8_t factor, size_t bytes) {
    if (bytes < WIDTH)
        NARROWER.scan(total, out, in, taps, count, factor, bytes);
    else
        FOR_EACH_RUN(bytes, scan_run, total, out, in, taps, count, factor == 2)
}
