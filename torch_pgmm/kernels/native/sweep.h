// The E-step in one sweep over tiles of rows that stay in cache: log-joints, posterior, sums.
#pragma once

#include "shortlist.h"
#include "sums.h"

namespace {

template <typename T>
class Sweep {
    USING_SIMD(T);

public:
    Sweep(const Task &task, int part)
        : task(task), components(*task.components), part(part), totals(task.totals + part * N_TOTALS), tile(components),
          densities(components), merged(task.merged ? *task.merged : components), posterior(components.size),
          shortlist(task, tile, densities, posterior), sums(task, tile) {}

    // Returns the tiles that need more digits than T has, and were left undone.
    std::vector<int64_t> run(const Tiling &tiling, const std::vector<int64_t> &tiles) {
        std::vector<int64_t> undone;
        for (int64_t number : tiles) {
            tile.load(task, tiling, number);
            posterior.clear();
            if (task.responsibilities) take_responsibilities();
            else score(number);
            if (task.log_joint) give_log_joints();
            else if (!task.responsibilities) {
                const double log_likelihood = posterior.normalise(task, tile);
                if (needs_more_digits()) {
                    undone.push_back(number);
                    continue;
                }
                totals[LOG_LIKELIHOOD] += log_likelihood;
            }
            for (int row = 0; task.log_density && row < tile.size; row++)
                store(task, task.log_density, tile.index[row], posterior.log_densities[row]);
            if (task.ranked) totals[UNRANKED_WEIGHT] += posterior.rank(task, tile);
            if (task.tallies) posterior.tally(task, tile, task.tallies + part * components.size * N_TALLIES);
            if (task.wants_entropy) totals[ENTROPY] += posterior.entropy(tile);
            if (task.merged) add_merge_gains();
            if (task.sums) add_sums();
        }
        return undone;
    }

private:
    // Rounding grows with the root of the conditioning, and reaches a row by its share.
    bool needs_more_digits() const {
        for (int slot = 0; sizeof(T) == 4 && slot < posterior.size(); slot++) {
            const T excess = densities.record(posterior.components[slot])[components.conditioning_at()] / task.float_limit;
            if (excess > 1 && posterior.has_share(slot, tile.whole, 0.5 / std::sqrt(excess))) return true;
        }
        return false;
    }

    void score(int64_t number) {
        if (task.candidates) shortlist.score(number);
        else
            for (int32_t k = 0; k < components.size; k++) densities.score(k, tile.columns, tile.whole, posterior.add(k));
    }

    void take_responsibilities() {
        for (int32_t k = 0; k < components.size; k++) {
            const T *given = static_cast<const T *>(task.responsibilities) + k * task.n_rows + tile.index[0];
            std::fill_n(std::copy_n(given, tile.size, posterior.add(k)), tile.whole - tile.size, 0);
        }
        std::fill_n(posterior.scales, tile.whole, 1);
    }

    void give_log_joints() const {
        for (int32_t k = 0; k < components.size; k++)
            std::copy_n(posterior.line(k), tile.size, static_cast<T *>(task.log_joint) + k * task.n_rows + tile.index[0]);
    }

    // A merge changes only the rows near its pair.
    void add_merge_gains() {
        alignas(64) T log_joints[TILE];
        for (int64_t m = 0; m < task.merged->size; m++) {
            const int32_t *pair = task.pairs + 2 * m;
            if (posterior.slots[pair[0]] < 0 && posterior.slots[pair[1]] < 0) continue;
            merged.score(m, tile.columns, tile.whole, log_joints);
            task.merge_gains[part * task.merged->size + m] += posterior.merge_gain(tile, pair, log_joints);
        }
    }

    void add_sums() {
        for (int slot = 0; slot < posterior.size(); slot++) {
            const int64_t k = posterior.components[slot];
            double *own = task.sums + (part * components.size + k) * components.n_sums();
            sums.add(densities.record(k), posterior.line(slot), posterior.scales, own);
        }
        sums.finish_tile();
    }

    const Task &task;
    const Components components;
    const int part;
    double *const totals;
    Tile<T> tile;
    Densities<T> densities, merged;
    Posterior<T> posterior;
    Shortlist<T> shortlist;
    Sums<T> sums;
};

// Threads take runs of tiles in turn, since sorted rows differ in cost from one end to the other.
void sweep(const Task &task, const Tiling &tiling, int part) {
    const int64_t n_tiles = tiling.starts.size() - 1, run = std::max<int64_t>(n_tiles / (16 * task.n_threads), 1);
    std::vector<int64_t> tiles;
    for (int64_t number = 0; number < n_tiles; number++)
        if (number / run % task.n_threads == part) tiles.push_back(number);
    if (task.float_limit) tiles = Sweep<float>(task, part).run(tiling, tiles);
    if (!tiles.empty()) Sweep<double>(task, part).run(tiling, tiles);
}

}  // namespace
