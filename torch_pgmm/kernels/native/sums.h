// Adds a tile to one component's sums of 1, of x - centre, and of its scatter. Across tiles they are added in double.
#pragma once

#include "crowd.h"

namespace {

// If the component claims many of the rows, vectors run along the tile. Else those rows are picked out, and vectors run
// along each row. Of a full scatter only the lower triangle is right.
template <typename T>
class Sums {
    USING_SIMD(T);

public:
    Sums(const Task &task, const Tile<T> &tile)
        : components(*task.components), tile(tile), d(tile.d), padded(tile.padded),
          negligible(task.responsibilities ? 0 : std::exp(-task.margin)), gaps(scratch_size(task), 0),
          pulls(scratch_size(task), 0), crowd(*task.components, tile) {}

    // A row's weight is its share times its scale.
    void add(const T *record, const T *shares, const T *scales, double *sums) {
        for (int row = 0; row < tile.whole; row += LANES) S::at(claims + row) = S::at(shares + row) * S::at(scales + row);
        if (components.structure == FULL) switch (d) {
            case 1: return add_few_columns<1>(record, sums);
            case 2: return add_few_columns<2>(record, sums);
            case 3: return add_few_columns<3>(record, sums);
            case 4: return add_few_columns<4>(record, sums);
        }
        unsigned bits[TILE / LANES];
        int n_claimed = 0;
        for (int v = 0; v < tile.whole / LANES; v++)
            n_claimed += __builtin_popcount(bits[v] = S::above(S::at(shares + v * LANES), S::all(negligible)));
        if (!n_claimed) return;
        // These weigh the cost of each way in vector operations, by measurement. All give the same sums.
        const bool has_rows = d > FEW_FEATURES;
        if (components.structure == DIAGONAL && has_rows && d >= LANES && 2 * n_claimed > tile.whole && crowd.add(record, claims, sums))
            return;
        if (components.structure == DIAGONAL && (!has_rows || n_claimed * (padded + 32) > 2 * tile.whole * d))
            return add_squares_along_tile(record, sums);
        if (components.structure == FULL && d < 24 && n_claimed > tile.whole * d / 32)
            return add_products_along_tile(record, sums);
        count = 0;
        for (int v = 0; v < tile.whole / LANES; v++)
            for (unsigned rest = bits[v]; rest; rest &= rest - 1) claimed[count++] = v * LANES + __builtin_ctz(rest);
        Vector total = {};
        for (int row = 0; row < tile.whole; row += LANES)
            total += S::at(shares + row) > negligible ? S::at(claims + row) : Vector{};
        sums[0] += S::add_lanes(total);
        if (components.structure == FULL) add_claimed_products(record, sums);
        else if (components.structure == DIAGONAL) add_claimed<false, true>(record, sums);
        else add_claimed_low_rank(record, sums);
    }

    void finish_tile() { crowd.finish_tile(); }

private:
    size_t scratch_size(const Task &task) const {
        return task.sums && d > FEW_FEATURES && components.structure != DIAGONAL ? STRIDE * (padded + 4) : 0;
    }

    template <int D>
    void add_few_columns(const T *centre, double *sums) const {
        constexpr int N_TERMS = D == 1 ? 4 : D == 2 ? 8 : 16;
        Vector totals[N_TERMS] = {}, gap[D];
        for (int row = 0; row < tile.whole; row += LANES) {
            totals[0] += S::at(claims + row);
            for (int i = 0; i < D; i++) {
                gap[i] = S::at(tile.columns + i * STRIDE + row) - centre[i];
                const Vector pull = S::at(claims + row) * gap[i];
                totals[1 + i] += pull;
                for (int j = 0; j <= i; j++) totals[1 + D + i * (i + 1) / 2 + j] += pull * gap[j];
            }
        }
        T terms[N_TERMS];
        S::template add_lanes<N_TERMS>(totals, terms);
        for (int i = 0; i <= D; i++) sums[i] += terms[i];
        for (int i = 0; i < D; i++)
            for (int j = 0; j <= i; j++) sums[1 + D + i * D + j] += terms[1 + D + i * (i + 1) / 2 + j];
    }

    void add_squares_along_tile(const T *centre, double *sums) const {
        Vector total = {};
        for (int row = 0; row < tile.whole; row += LANES) total += S::at(claims + row);
        sums[0] += S::add_lanes(total);
        for (int64_t left = 0; left < d; left += 2) {
            Vector totals[4] = {};
            for (int row = 0; row < tile.whole; row += LANES)
                for (int j = 0; j < 2; j++) {
                    const Vector gap = S::at(tile.columns + (left + j) * STRIDE + row) - centre[left + j];
                    const Vector pull = S::at(claims + row) * gap;
                    totals[j] += pull, totals[2 + j] += pull * gap;
                }
            T terms[4];
            S::template add_lanes<4>(totals, terms);
            for (int64_t j = left; j < std::min(left + 2, d); j++)
                sums[1 + j] += terms[j - left], sums[1 + d + j] += terms[2 + j - left];
        }
    }

    // Dot products four by two at a time. Column 0 of the gaps is 1, which gives the first sums.
    void add_products_along_tile(const T *centre, double *sums) const {
        const int size = tile.whole;
        for (int row = 0; row < size; row += LANES) S::at(gaps + row) = S::all(1), S::at(pulls + row) = S::at(claims + row);
        for (int64_t j = 1; j <= d; j++)
            for (int row = 0; row < size; row += LANES) {
                const Vector gap = S::at(tile.columns + (j - 1) * STRIDE + row) - centre[j - 1];
                S::at(gaps + j * STRIDE + row) = gap, S::at(pulls + j * STRIDE + row) = gap * S::at(claims + row);
            }
        for (int64_t left = 0; left <= d; left += 2)
            for (int64_t top = left; top <= d; top += 4) {
                Vector products[8] = {};
                for (int row = 0; row < size; row += LANES)
                    for (int j = 0; j < 2; j++)
                        for (int i = 0; i < 4; i++)
                            products[4 * j + i] += S::at(pulls + (top + i) * STRIDE + row) * S::at(gaps + (left + j) * STRIDE + row);
                T terms[8];
                S::template add_lanes<8>(products, terms);
#pragma GCC unroll 8
                for (int term = 0; term < 8; term++) {
                    const int64_t i = top + term % 4, j = left + term / 4;
                    if (j <= i && i <= d) sums[j ? i * d + j : i] += terms[term];
                }
            }
    }

    // Adds the claimed rows' gaps, and perhaps their squares. May keep the gaps and the weighted gaps, row by row.
    template <bool KEEPS, bool SQUARES>
    INLINE void add_claimed(const T *centre, double *sums) const {
        int64_t left = 0;
        for (; left + 3 * LANES < d; left += 4 * LANES) add_claimed_panel<4, KEEPS, SQUARES>(centre, left, sums);
        for (; left < d; left += LANES) add_claimed_panel<1, KEEPS, SQUARES>(centre, left, sums);
    }

    template <int V, bool KEEPS, bool SQUARES>
    INLINE void add_claimed_panel(const T *centre, int64_t left, double *sums) const {
        Vector first[V] = {}, second[V] = {}, middle[V];
        for (int v = 0; v < V; v++) middle[v] = S::at(centre + left + v * LANES);
        const int64_t width = padded;
        const T *rows = tile.rows + left;
        T *kept_gaps = gaps + left, *kept_pulls = pulls + left;
        for (int place = 0, end = count; place < end; place++) {
            const int row = claimed[place];
            const T claim = claims[row];
            for (int v = 0; v < V; v++) {
                const Vector gap = S::at(rows + row * width + v * LANES) - middle[v], pull = claim * gap;
                first[v] += pull, second[v] += pull * gap;
                if constexpr (KEEPS)
                    S::at(kept_gaps + place * width + v * LANES) = gap, S::at(kept_pulls + place * width + v * LANES) = pull;
            }
        }
        add_panel<V>(first, left, sums + 1);
        if constexpr (SQUARES) add_panel<V>(second, left, sums + 1 + d);
    }

    void add_claimed_products(const T *centre, double *sums) const {
        add_claimed<true, false>(centre, sums);
        add_outer_products(pulls, d, true, sums + 1 + d);
    }

    // The scatter is the squares, and then for each latent factor its products with the gaps. The rank is below d.
    void add_claimed_low_rank(const T *record, double *sums) const {
        add_claimed<true, true>(record, sums);
        const int64_t rank = components.rank;
        const T *maps = record + components.body_at() + (3 + 2 * components.even_rank()) * padded;
        for (int place = 0; place < count; place++) {
            T *own = pulls + place * padded;  // the weighted factors then take the place of the weighted gaps
            const T *gap = gaps + place * padded, claim = claims[claimed[place]];
            for (int64_t top = 0; top < rank; top += 4) {
                Vector dots[4] = {};
                for (int64_t j = 0; j < d; j += LANES)
                    for (int a = 0; a < 4; a++) dots[a] += S::at(maps + std::min(top + a, rank - 1) * padded + j) * S::at(gap + j);
                for (int a = 0; a < 4; a++) dots[a] *= claim;
                S::template add_lanes<4>(dots, own + top);
            }
        }
        add_outer_products(pulls, rank, false, sums + 1 + 2 * d);
    }

    // Adds factors^T gaps, which is (height, d), for factors laid out as the gaps are.
    INLINE void add_outer_products(const T *factors, int64_t height, bool is_lower, double *out) const {
        for (int64_t left = 0; left < d; left += 2 * LANES)
            for (int64_t top = is_lower ? left : 0; top < height; top += 4) {
                if ((is_lower ? std::min(top + 4, d) : d) > left + LANES) add_block<2>(factors, top, height, left, out);
                else add_block<1>(factors, top, height, left, out);
            }
    }

    template <int V>
    INLINE void add_block(const T *factors, int64_t top, int64_t height, int64_t left, double *out) const {
        Vector products[4][V] = {};
        for (int place = 0; place < count; place++)
            for (int i = 0; i < 4; i++)
                for (int v = 0; v < V; v++)
                    products[i][v] += factors[place * padded + top + i] * S::at(gaps + place * padded + left + v * LANES);
#pragma GCC unroll 4
        for (int i = 0; i < 4; i++)
            if (top + i < height) add_panel<V>(products[i], left, out + (top + i) * d);
    }

    template <int V>
    INLINE void add_panel(const Vector *panel, int64_t left, double *line) const {
        alignas(64) T values[V * LANES];
        for (int v = 0; v < V; v++) S::at(values + v * LANES) = panel[v];
        if (left + V * LANES <= d)
            for (int j = 0; j < V * LANES; j++) line[left + j] += values[j];
        else
            for (int j = 0; j < d - left; j++) line[left + j] += values[j];
    }

    const Components components;
    const Tile<T> &tile;
    const int64_t d, padded;
    const T negligible;
    Buffer<T> gaps, pulls;  // x - centre, and that times the row's weight
    Crowd<T> crowd;
    alignas(64) T claims[TILE];
    int claimed[TILE], count = 0;
};

}  // namespace
