// A tile's posterior over the components that matter to it.
#pragma once

#include "tile.h"

namespace {

// Each such component has a slot: a line of log-joints, which `normalise` turns into shares of the row's best.
template <typename T>
struct Posterior {
    USING_SIMD(T);
    using Integers = typename S::Integers;
    static constexpr T NOTHING = -std::numeric_limits<T>::infinity();

    std::vector<int32_t> components;  // of each slot
    std::vector<int32_t> slots;       // of each component, or -1
    Buffer<T> lines;                  // (slots, STRIDE)
    // For each row: its weight, 1 / the sum of its shares, the product of those two, and its log-density.
    alignas(64) T weights[TILE], inverses[TILE], scales[TILE], log_densities[TILE];

    explicit Posterior(int64_t size) : slots(size, -1), lines(size * STRIDE) {}

    INLINE int size() const { return components.size(); }
    INLINE T *line(int64_t slot) const { return lines + slot * STRIDE; }

    INLINE T *add(int32_t k) {
        slots[k] = size(), components.push_back(k);
        return line(slots[k]);
    }

    void clear() {
        for (int32_t k : components) slots[k] = -1;
        components.clear();
    }

    // Returns the tile's log-likelihood.
    double normalise(const Task &task, const Tile<T> &tile) {
        for (int row = 0; row < tile.size; row++) weights[row] = task.weights ? task.weights[tile.index[row]] : 1;
        std::fill(weights + tile.size, weights + tile.whole, 0);
        for (int row = 0; row < tile.whole; row += 2 * LANES) {
            Vector tops[2] = {S::at(line(0) + row), S::at(line(0) + row + LANES)}, totals[2] = {};
            for (int slot = 1; slot < size(); slot++)
                for (int v = 0; v < 2; v++) tops[v] = S::max(S::at(line(slot) + row + v * LANES), tops[v]);
            for (int slot = 0; slot < size(); slot++)
                for (int v = 0; v < 2; v++) {
                    Vector &value = S::at(line(slot) + row + v * LANES);
                    totals[v] += value = S::exp(value - tops[v]);
                }
            for (int v = 0, place = row; v < 2; v++, place += LANES) {
                S::at(log_densities + place) = tops[v] + S::log(totals[v]);
                S::at(inverses + place) = 1 / totals[v];
                S::at(scales + place) = S::at(weights + place) / totals[v];
            }
        }
        double parts[4] = {};
        for (int row = 0; row < tile.whole; row += 4)
            for (int i = 0; i < 4; i++) parts[i] += weights[row + i] ? double(weights[row + i]) * log_densities[row + i] : 0;
        return (parts[0] + parts[1]) + (parts[2] + parts[3]);
    }

    bool has_share(int slot, int n_rows, T least) const {
        unsigned bits = 0;
        for (int row = 0; row < n_rows; row += LANES) bits |= S::above(S::at(line(slot) + row), S::all(least));
        return bits;
    }

    // Writes each row's likeliest components, and returns the weight that the others hold.
    double rank(const Task &task, const Tile<T> &tile) const {
        const T negligible = std::exp(-task.margin);
        Vector unranked = {};
        for (int row = 0; row < tile.size; row += LANES) {
            Vector shares[N_RANKED];
            Integers ranked[N_RANKED];
            for (int place = 0; place < N_RANKED; place++)
                shares[place] = S::all(negligible), ranked[place] = Integers{} - 1;
            for (int slot = 0; slot < size(); slot++) {
                const Vector share = S::at(line(slot) + row);
                const Integers component = Integers{} + components[slot];
#pragma GCC unroll 4
                for (int place = N_RANKED - 1; place > 0; place--) {  // an insertion sort in every lane
                    ranked[place] = share > shares[place] ? component : ranked[place];
                    ranked[place] = share > shares[place - 1] ? ranked[place - 1] : ranked[place];
                    shares[place] = S::min(S::max(share, shares[place]), shares[place - 1]);
                }
                ranked[0] = share > shares[0] ? component : ranked[0];
                shares[0] = S::max(share, shares[0]);
            }
            ranked[0] = ranked[0] < 0 ? Integers{} + components[0] : ranked[0];  // every row needs a first
            Vector rest = S::all(1);
            for (int place = 0; place < N_RANKED; place++) {
                shares[place] = shares[place] > negligible ? shares[place] * S::at(inverses + row) : Vector{};
                rest -= shares[place];
            }
            unranked += rest * S::at(weights + row);
            for (int lane = 0; lane < std::min(LANES, tile.size - row); lane++) {
                const int64_t first = tile.index[row + lane] * N_RANKED;
                for (int place = 0; place < N_RANKED; place++) task.ranked[first + place] = ranked[place][lane];
                for (int place = 0; task.ranked_shares && place < N_RANKED; place++)
                    store(task, task.ranked_shares, first + place, shares[place][lane]);
            }
        }
        return S::add_lanes(unranked);
    }

    void tally(const Task &task, const Tile<T> &tile, double *tallies) const {
        alignas(64) T sampling_weights[TILE];
        for (int row = 0; row < tile.whole; row++)
            sampling_weights[row] = task.sampling_weights ? task.sampling_weights[tile.index[row]] : 1;
        for (int slot = 0; slot < size(); slot++) {
            Vector totals[N_TALLIES] = {};
            for (int row = 0; row < tile.whole; row += LANES) {
                const Vector share = S::at(line(slot) + row);
                const Vector claim = share > T(1e-15) ? share * S::at(scales + row) : Vector{};  // no denormal squares
                totals[0] += claim, totals[1] += claim * S::at(weights + row);
                totals[2] += claim * S::at(sampling_weights + row), totals[3] += claim * claim;
            }
            T terms[N_TALLIES];
            S::template add_lanes<N_TALLIES>(totals, terms);
            for (int i = 0; i < N_TALLIES; i++) tallies[components[slot] * N_TALLIES + i] += terms[i];
        }
    }

    double entropy(const Tile<T> &tile) const {
        Vector total = {};
        for (int slot = 0; slot < size(); slot++)
            for (int row = 0; row < tile.whole; row += LANES) {
                const Vector share = S::at(line(slot) + row) * S::at(inverses + row);
                total -= S::at(weights + row) * share * S::log(share);
            }
        return S::add_lanes(total);
    }

    // The change in log-likelihood if a component with these log-joints took the place of two.
    double merge_gain(const Tile<T> &tile, const int32_t *pair, const T *log_joints) const {
        Vector gain = {};
        for (int row = 0; row < tile.whole; row += LANES) {
            Vector rest = S::all(1);
            for (int32_t slot : {slots[pair[0]], slots[pair[1]]})
                if (slot >= 0) rest -= S::at(line(slot) + row) * S::at(inverses + row);
            const Vector log_share = S::min(S::at(log_joints + row) - S::at(log_densities + row), S::all(-LOG_NEGLIGIBLE));
            gain += S::at(weights + row) * S::log(S::max(rest, Vector{}) + S::exp(log_share));
        }
        return S::add_lanes(gain);
    }
};

}  // namespace
