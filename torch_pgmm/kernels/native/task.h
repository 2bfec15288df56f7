// What Python asks of the library. library.py mirrors the structs, field for field.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <memory>
#include <new>
#include <type_traits>
#include <utility>
#include <vector>

#if defined(__FAST_MATH__) || defined(__ASSOCIATIVE_MATH__) || __FINITE_MATH_ONLY__
#error "The kernel relies on IEEE rounding and infinities: build it without -ffast-math."
#endif

// PGMM_PORTABLE builds all three widths of vector without the instructions for them, so that any processor can test them.
#if defined(__x86_64__) && !defined(PGMM_PORTABLE)
#define USES_AVX
#endif

#ifndef INLINE
#define INLINE inline __attribute__((always_inline))
#endif

enum Structure : int64_t { FULL, DIAGONAL, LOW_RANK };

constexpr int TILE = 256;    // rows that are worked on together, and stay in cache
constexpr int N_RANKED = 4;  // components that are kept for a row
constexpr int N_TALLIES = 4;
constexpr int MOST_MARGINALS = 12;  // columns that make a bounding box

constexpr int64_t round_up(int64_t n, int64_t step) { return (n + step - 1) / step * step; }

// K components, packed as one record each and then a table of their marginals.
//
// A record is the centre, the log-joint at the mean (the peak), the conditioning, |mean / s| and a body.
// The centre is the mean rounded as the rows are, and the body's shifts make up for that.
// Vectors of d values are padded with zeros. The bodies are:
//   FULL      for each two rows of the triangular whitener, their shifts and then their entries, interleaved
//   DIAGONAL  1 / s, the shifts, and -mean / s
//   LOW_RANK  the same for the noise, and then the rows of U, of V and of B (see pack.cpp)
// The table has the peaks, and for each of a few columns the centres and the inverse variances: K to a line.
struct Components {
    int64_t size, n_features, rank, structure;
    double *doubles;
    const float *floats;  // the same values, if they are wanted

    template <typename T>
    INLINE const T *values() const {
        if constexpr (sizeof(T) == 4) return floats;
        else return doubles;
    }

    INLINE int64_t padded() const { return round_up(n_features, 16); }
    INLINE int64_t even_rank() const { return round_up(rank, 2); }
    INLINE int64_t peak_at() const { return padded(); }
    INLINE int64_t conditioning_at() const { return padded() + 1; }
    INLINE int64_t remoteness_at() const { return padded() + 2; }
    INLINE int64_t body_at() const { return padded() + 16; }
    INLINE int64_t record_size() const {
        const int64_t even = round_up(n_features, 2);
        return body_at() + (structure == FULL ? round_up(even * (even + 4) / 2, 16) : (3 + 3 * even_rank()) * padded());
    }
    INLINE int64_t n_marginals() const { return std::min<int64_t>(n_features, MOST_MARGINALS); }
    INLINE int64_t marginal_column(int64_t i) const { return i * n_features / n_marginals(); }
    INLINE int64_t table_at(int64_t line) const { return size * record_size() + line * round_up(size, 16); }
    // The sums of 1, of x - centre, and of the structure's scatter.
    INLINE int64_t n_sums() const { return 1 + n_features * (1 + (structure == FULL ? n_features : 1 + rank)); }
};

// One sweep over n rows. Arrays that are not wanted are null. A `void` array is float or double, as a flag says.
struct Task {
    const Components *components;
    int64_t n_rows, n_threads, rows_are_double, others_are_double, wants_entropy;
    // A tile is worked in float, unless a component of a worse conditioning than this has a share in it. With 0, all
    // are worked in double.
    double float_limit;
    double margin;  // nats below a row's best, from where a component is left out
    const void *rows;              // (n, d)
    const double *weights;         // (n)
    const double *sampling_weights;      // (n)
    const void *responsibilities;  // (K, n), to be used instead of the posterior

    // With candidates, rows are tiled by them. A tile scores those of all its rows, and then up to `n_others` more
    // components that its bounding box does not rule out, from a place that moves with `turn`.
    const int32_t *candidates;  // (n, n_candidates); after the first, -1 is none
    int64_t n_candidates, n_others, turn;

    const Components *merged;  // M of them, each to stand in for a pair
    const int32_t *pairs;      // (M, 2)

    void *log_joint;      // (K, n)
    void *log_density;    // (n)
    int32_t *ranked;      // (n, N_RANKED): the likeliest components, and -1 beyond the margin
    void *ranked_shares;  // (n, N_RANKED): their responsibilities
    // These have a part for each thread. The library clears them, and leaves the total in the first part.
    double *sums;          // (threads, K, n_sums)
    double *merge_gains;   // (threads, M): the change in log-likelihood
    double *tallies;       // (threads, K, N_TALLIES): the sums of r w, r w^2, r w sampling_weights and (r w)^2
    double *totals;        // (threads, N_TOTALS)
};

INLINE void store(const Task &task, void *array, int64_t place, double value) {
    if (task.others_are_double) static_cast<double *>(array)[place] = value;
    else static_cast<float *>(array)[place] = value;
}

enum Total { LOG_LIKELIHOOD, UNRANKED_WEIGHT, ENTROPY, N_TOTALS };

// Tile t is the rows order[starts[t]] to order[starts[t + 1] - 1]. An empty order is the rows' own.
struct Tiling {
    std::vector<int32_t> order;
    std::vector<int64_t> starts;
};

// Sweeps one thread's tiles. There is one for each instruction set.
using SweepPart = void(const Task &, const Tiling &, int part);
SweepPart sweep_generic, sweep_avx2, sweep_avx512;
