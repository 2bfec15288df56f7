// The sums of diagonal components that overlap on a tile. Several share an origin, which makes them a matrix product.
#pragma once

#include "tile.h"

namespace {

template <typename T>
class Crowd {
    USING_SIMD(T);
    static constexpr int SIZE = 6, WIDTH = VECTOR_BYTES == 64 ? 2 : 1;  // components and vectors, to fill the registers
    static constexpr T REACH = 8;  // standard deviations from the origin, within which squares keep their digits

public:
    Crowd(const Components &components, const Tile<T> &tile) : body_at(components.body_at()), tile(tile) {}

    // Returns whether the component is near enough to the others to join them.
    bool add(const T *record, const T *own_claims, double *own_sums) {
        if (count && !is_within_reach(record)) return false;
        records[count] = record, sums[count] = own_sums;
        std::copy_n(own_claims, tile.whole, claims[count]);
        if (++count == SIZE) finish_tile();
        return true;
    }

    void finish_tile() {
        if (!count) return;
        for (int i = 0; i < count; i++) {
            Vector total = {};
            for (int row = 0; row < tile.whole; row += LANES) total += S::at(claims[i] + row);
            sums[i][0] += totals[i] = S::add_lanes(total);
        }
        if (count > SIZE / 2) add_panels<SIZE>();
        else if (count > 1) add_panels<SIZE / 2>();
        else add_panels<1>();
        count = 0;
    }

private:
    bool is_within_reach(const T *record) const {
        Vector farthest = {};
        for (int64_t j = 0; j < tile.d; j += LANES) {
            const Vector gap = (S::at(record + j) - S::at(records[0] + j)) * S::at(record + body_at + j);
            farthest = S::max(gap * gap, farthest);
        }
        return !S::above(farthest, S::all(REACH * REACH));
    }

    template <int N>
    INLINE void add_panels() const {
        int64_t left = 0;
        for (; left + (WIDTH - 1) * LANES < tile.d; left += WIDTH * LANES) add_panel<N, WIDTH>(left);
        if (left < tile.d) add_panel<N, 1>(left);
    }

    template <int N, int V>
    INLINE void add_panel(int64_t left) const {
        Vector first[N][V] = {}, second[N][V] = {};
        const T *origin = records[0] + left, *rows = tile.rows + left;
        for (int64_t row = 0, padded = tile.padded, end = tile.size; row < end; row++)
#pragma GCC unroll 2
            for (int v = 0; v < V; v++) {
                const Vector gap = S::at(rows + row * padded + v * LANES) - S::at(origin + v * LANES), square = gap * gap;
#pragma GCC unroll 6
                for (int i = 0; i < N; i++) first[i][v] += claims[i][row] * gap, second[i][v] += claims[i][row] * square;
            }
        alignas(64) T moments[N][2][V * LANES];
#pragma GCC unroll 6
        for (int i = 0; i < N; i++)
            for (int v = 0; v < V; v++) S::at(moments[i][0] + v * LANES) = first[i][v], S::at(moments[i][1] + v * LANES) = second[i][v];
        const int64_t width = std::min<int64_t>(V * LANES, tile.d - left);
        for (int i = 0; i < count; i++) {
            double *__restrict gaps = sums[i] + 1 + left, *__restrict squares = gaps + tile.d;
            for (int64_t j = 0; j < width; j++) {
                const double offset = double(records[i][left + j]) - origin[j], own = moments[i][0][j] - offset * totals[i];
                gaps[j] += own, squares[j] += moments[i][1][j] - offset * (moments[i][0][j] + own);
            }
        }
    }

    const int64_t body_at;
    const Tile<T> &tile;
    int count = 0;
    const T *records[SIZE];
    double *sums[SIZE], totals[SIZE];
    alignas(64) T claims[SIZE][TILE] = {};
};

}  // namespace
