// A tile of rows in cache, both column by column and row by row.
#pragma once

#include "vectors.h"

namespace {

constexpr int STRIDE = TILE + 16;  // an odd number of cache lines, so that columns do not evict each other
constexpr int FEW_FEATURES = 4;    // up to here, loops over columns are unrolled

template <typename T>
struct Tile {
    USING_SIMD(T);
    static constexpr int STEP = 2 * LANES;  // rows are scored two or four vectors at a time

    const int64_t d, padded;
    int size = 0, whole = 0;  // the rows, and that rounded up to a STEP with copies of the last
    int64_t index[TILE];      // each row's place in the task
    Buffer<T> columns;        // (padded, STRIDE), or (d + 1, STRIDE) if they are few
    Buffer<T> rows;           // (TILE, padded), unless the columns are few

    explicit Tile(const Components &components)
        : d(components.n_features), padded(components.padded()), columns((d > FEW_FEATURES ? padded : d + 1) * STRIDE, 0),
          rows(d > FEW_FEATURES ? TILE * padded : 0, 0) {}

    void load(const Task &task, const Tiling &tiling, int64_t tile) {
        const int64_t start = tiling.starts[tile];
        size = tiling.starts[tile + 1] - start, whole = round_up(size, STEP);
        if (tiling.order.empty())
            for (int row = 0; row < size; row++) index[row] = start + row;
        else std::copy_n(&tiling.order[start], size, index);
        std::fill(index + size, index + whole, index[size - 1]);
        if (task.rows_are_double) copy(static_cast<const double *>(task.rows));
        else copy(static_cast<const float *>(task.rows));
    }

private:
    template <typename Source>
    INLINE void copy(const Source *source) {
        if (d > FEW_FEATURES) return copy_rows(source);
        for (int64_t j = 0; j < d; j++)
            for (int row = 0; row < whole; row++) columns[j * STRIDE + row] = source[index[row] * d + j];
    }

    template <typename Source>
    INLINE void copy_rows(const Source *source) {
        const int64_t d = this->d, padded = this->padded;  // memcpy could change members, for all the compiler knows
        T *const rows = this->rows;
        constexpr int AHEAD = 12;  // rows, since sorted ones lie all over memory
        for (int row = 0; row < whole; row++) {
            const Source *own = source + index[row] * d, *later = source + index[std::min(row + AHEAD, whole - 1)] * d;
            for (int64_t j = 0; j < d; j += 64 / sizeof(Source)) __builtin_prefetch(later + j);
            __builtin_prefetch(later + d - 1);
            T *__restrict copied = rows + row * padded;
            // Pieces of a fixed size are copied inline. The last overlaps the one before.
            for (int64_t j = 0; j < d; j += 4) {
                typedef Source Given __attribute__((vector_size(4 * sizeof(Source))));
                typedef T Wanted __attribute__((vector_size(4 * sizeof(T))));
                Given given;
                std::memcpy(&given, own + std::min(j, d - 4), sizeof(given));
                const Wanted wanted = __builtin_convertvector(given, Wanted);
                std::memcpy(copied + std::min(j, d - 4), &wanted, sizeof(wanted));
            }
        }
        for (int row = 0; row < whole; row += LANES)
            for (int64_t j = 0; j < d; j += LANES) {
                Vector square[LANES];
#pragma GCC unroll 16
                for (int i = 0; i < LANES; i++) square[i] = S::at(rows + (row + i) * padded + j);
                S::transpose(square);
#pragma GCC unroll 16
                for (int i = 0; i < LANES; i++) S::at(columns + (j + i) * STRIDE + row) = square[i];
            }
    }
};

}  // namespace
