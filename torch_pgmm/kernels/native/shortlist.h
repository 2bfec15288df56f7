// Scores a tile of similar rows against the few components that can matter to it.
#pragma once

#include "densities.h"
#include "posterior.h"

namespace {

// The likely components go first, and set a bar for each row: its best log-joint less the margin. Another component is
// dropped if the tile's bounding box shows it to be below every bar, or else as soon as part of its distance does.
template <typename T>
class Shortlist {
    USING_SIMD(T);

public:
    Shortlist(const Task &task, const Tile<T> &tile, Densities<T> &densities, Posterior<T> &posterior)
        : task(task), components(*task.components), tile(tile), densities(densities), posterior(posterior),
          last_listed(1 + components.size, -1) {}

    void score(int64_t tile_number) {
        listed.clear();
        const auto list = [&](int32_t k) {
            if (last_listed[1 + k] != tile_number) last_listed[1 + k] = tile_number, listed.push_back(k);
        };
        last_listed[0] = tile_number;  // so that -1 is never listed
        const int32_t leader = task.candidates[tile.index[0] * task.n_candidates];
        list(leader);
        for (int64_t row = 0, width = task.n_candidates; row < tile.size; row++) {
            __builtin_prefetch(task.candidates + tile.index[std::min<int>(row + 16, tile.size - 1)] * width);
            for (int place = 1; place < width; place++) list(task.candidates[tile.index[row] * width + place]);
        }
        T *first = posterior.add(leader);
        densities.score(leader, tile.columns, tile.whole, first);
        for (int row = 0; row < tile.whole; row += LANES) S::at(bars + row) = S::at(first + row) - T(task.margin);
        score_listed(1);
        if (task.n_others) score_others(tile_number, leader);
    }

private:
    // Rows are the outer loop, so that they stay in the first cache.
    void score_listed(size_t begin) {
        int row = 0;
        for (; row + 2 * LANES < tile.whole; row += 4 * LANES)
            for (size_t i = begin; i < listed.size(); i++) score_rows<4>(listed[i], row);
        if (row < tile.whole)
            for (size_t i = begin; i < listed.size(); i++) score_rows<2>(listed[i], row);
    }

    template <int V>
    INLINE void score_rows(int32_t k, int row) {
        Vector log_joints[V];
        if (!densities.template score_if_above<V>(k, tile.columns + row, bars + row, log_joints)) return;
        if (posterior.slots[k] < 0) std::fill_n(posterior.add(k), tile.whole, posterior.NOTHING);
        for (int v = 0, place = row; v < V; v++, place += LANES) {
            S::at(posterior.line(posterior.slots[k]) + place) = log_joints[v];
            S::at(bars + place) = S::max(log_joints[v] - T(task.margin), S::at(bars + place));
        }
    }

    void score_others(int64_t tile_number, int32_t leader) {
        for (int64_t i = 0; i < components.n_marginals(); i++) {
            const T *column = tile.columns + components.marginal_column(i) * STRIDE;
            lows[i] = extreme<false>(column), highs[i] = extreme<true>(column);
        }
        // Steps of the golden ratio cover the components evenly, however many turns there are.
        const int64_t n_blocks = round_up(components.size, LANES) / LANES;
        const int64_t start = n_blocks * std::fmod((task.turn + leader) * 0.6180339887498949, 1.0);
        T lowest_bar = extreme<false>(bars);
        for (int64_t block = 0, n_tried = 0; block < n_blocks && n_tried < task.n_others; block++) {
            const int64_t first = (start + block) % n_blocks * LANES;
            listed.clear();
            for (unsigned bits = S::above(ceilings(first), S::all(lowest_bar)); bits; bits &= bits - 1) {
                const int64_t k = first + __builtin_ctz(bits);
                if (k < components.size && last_listed[1 + k] != tile_number) listed.push_back(k);
            }
            const int n_slots = posterior.size();
            score_listed(0);
            n_tried += listed.size();
            if (posterior.size() > n_slots) lowest_bar = extreme<false>(bars);
        }
    }

    // The most that a vector of components can give a row in the box. A distance is at least that in any one column,
    // and if the columns are independent, at least their sum.
    INLINE Vector ceilings(int64_t first) const {
        const T *table = components.values<T>() + components.table_at(0) + first;
        const int64_t line = components.table_at(1) - components.table_at(0);
        Vector distance = {};
        for (int64_t i = 0; i < components.n_marginals(); i++) {
            const Vector centre = S::at(table + (1 + 2 * i) * line);
            const Vector gap = S::max(S::max(lows[i] - centre, centre - highs[i]), Vector{});
            const Vector own = gap * gap * S::at(table + (2 + 2 * i) * line);
            distance = components.structure == DIAGONAL ? distance + own : S::max(distance, own);
        }
        return S::at(table) - T(0.5) * distance;
    }

    template <bool HIGHEST>
    INLINE T extreme(const T *values) const {
        Vector lanes = S::at(values);
        for (int row = LANES; row < tile.whole; row += LANES)
            lanes = HIGHEST ? S::max(lanes, S::at(values + row)) : S::min(lanes, S::at(values + row));
        for (int round = 1; round < LANES; round *= 2) {
            const Vector first = S::template zip<0>(lanes, lanes), second = S::template zip<1>(lanes, lanes);
            lanes = HIGHEST ? S::max(first, second) : S::min(first, second);
        }
        return lanes[0];
    }

    const Task &task;
    const Components components;
    const Tile<T> &tile;
    Densities<T> &densities;
    Posterior<T> &posterior;
    std::vector<int64_t> last_listed;  // the last tile that listed each component, from -1 on
    std::vector<int32_t> listed;
    alignas(64) T bars[TILE];
    T lows[MOST_MARGINALS], highs[MOST_MARGINALS];
};

}  // namespace
