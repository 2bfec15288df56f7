// The library's way in: tiles the rows, shares the tiles among threads, and adds up what they found.

#include <numeric>

#include "task.h"
#include "threads.h"

namespace {

// Candidates and the turn may come from a checkpoint, and they index arrays.
bool has_sound_candidates(const Task &task) {
    const int32_t size = task.components->size;
    bool is_stray = task.turn < 0;
    for (int64_t i = 0; i < task.n_rows * task.n_candidates; i++) is_stray |= (task.candidates[i] < -1) | (task.candidates[i] >= size);
    for (int64_t row = 0; row < task.n_rows; row++) is_stray |= task.candidates[row * task.n_candidates] < 0;
    return !is_stray;
}

// A stable counting sort of the rows by one of their candidates.
void sort_by_candidate(const Task &task, int place, std::vector<int32_t> &order) {
    const auto key = [&](int32_t row) { return task.candidates[row * task.n_candidates + place] + 1; };
    std::vector<int32_t> starts(task.components->size + 2), sorted(order.size());
    for (int32_t row = 0; row < task.n_rows; row++) starts[key(row) + 1]++;
    std::partial_sum(starts.begin(), starts.end(), starts.begin());
    for (int32_t row : order) sorted[starts[key(row)]++] = row;
    order.swap(sorted);
}

// The rows of a tile share their first candidate, and neighbours in it mostly their second too.
Tiling tile_rows(const Task &task) {
    Tiling tiling;
    const auto leader = [&](int32_t row) { return task.candidates[row * task.n_candidates]; };
    if (task.candidates) {
        tiling.order.resize(task.n_rows);
        std::iota(tiling.order.begin(), tiling.order.end(), 0);
        if (!std::is_sorted(tiling.order.begin(), tiling.order.end(), [&](int32_t a, int32_t b) { return leader(a) < leader(b); })) {
            if (task.n_candidates > 1) sort_by_candidate(task, 1, tiling.order);
            sort_by_candidate(task, 0, tiling.order);
        }
    }
    for (int64_t start = 0, end; start < task.n_rows; start = end) {
        tiling.starts.push_back(start);
        end = std::min(start + TILE, task.n_rows);
        if (!task.candidates) continue;
        const int32_t *order = tiling.order.data(), own = leader(order[start]);
        end = std::partition_point(order + start, order + end, [&](int32_t row) { return leader(row) == own; }) - order;
    }
    tiling.starts.push_back(task.n_rows);
    return tiling;
}

void mirror_lower_triangles(const Components &components, double *sums) {
    const int64_t d = components.n_features;
    for (int64_t k = 0; k < components.size; k++) {
        double *scatter = sums + k * components.n_sums() + 1 + d;
        for (int64_t i = 0; i < d; i++)
            for (int64_t j = 0; j < i; j++) scatter[j * d + i] = scatter[i * d + j];
    }
}

#if defined(__x86_64__) || defined(PGMM_PORTABLE)
SweepPart *const SWEEPS[] = {sweep_generic, sweep_avx2, sweep_avx512};
#else
SweepPart *const SWEEPS[] = {sweep_generic};
#endif

}  // namespace

// Raised, here and in library.py, whenever the two sides change what they expect of each other.
extern "C" int pgmm_interface() { return 3; }

// How many of the instruction sets (generic, AVX2, AVX-512) this processor runs.
extern "C" int pgmm_n_instruction_sets() {
#if defined(PGMM_PORTABLE)
    return 3;
#elif defined(USES_AVX)
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") ? 3 : 2;
#endif
    return 1;
}

// Returns false, with nothing done, if a candidate is no component.
extern "C" bool pgmm_sweep(const Task *task, int instruction_set) {
    if (task->candidates && !has_sound_candidates(*task)) return false;
    const Tiling tiling = tile_rows(*task);
    const std::pair<double *, int64_t> outputs[] = {
        {task->sums, task->sums ? task->components->size * task->components->n_sums() : 0},
        {task->merge_gains, task->merged ? task->merged->size : 0},
        {task->tallies, task->tallies ? task->components->size * N_TALLIES : 0},
        {task->totals, N_TOTALS},
    };
    for_each_part(task->n_threads, [&](int part) {
        for (const auto &output : outputs) std::fill_n(output.first + part * output.second, output.second, 0);
        SWEEPS[instruction_set](*task, tiling, part);
    });
    for (const auto &[values, size] : outputs)
        for (int part = 1; part < task->n_threads; part++)
            for (int64_t i = 0; i < size; i++) values[i] += values[part * size + i];
    if (task->sums && task->components->structure == FULL) mirror_lower_triangles(*task->components, task->sums);
    return true;
}
