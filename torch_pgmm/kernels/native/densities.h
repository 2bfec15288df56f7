// One component's log-joints for a few vectors of rows. A row is centred on the component first, so nothing cancels.
#pragma once

#include "tile.h"

namespace {

constexpr double NEAR_ORIGIN = 1500;  // in standard deviations: up to here, centring after scaling costs 1e-4 at most

template <typename T>
class Densities {
    USING_SIMD(T);

public:
    explicit Densities(const Components &components)
        : components(components), d(components.n_features), padded(components.padded()),
          record_size(components.record_size()), gaps((padded + components.even_rank()) * 4 * LANES) {}

    INLINE const T *record(int64_t k) const { return components.values<T>() + k * record_size; }

    // For `size` rows of (d, STRIDE) columns.
    void score(int64_t k, const T *columns, int size, T *out) {
        switch (components.structure == FULL ? d : 0) {
            case 1: case 2: return score_rows<2>(k, columns, size, out);
            case 3: case 4: return score_rows<4>(k, columns, size, out);
            default: return score_rows<0>(k, columns, size, out);
        }
    }

    // For V vectors of rows. Gives up, returning false, once part of the distance puts them all below their `bars`.
    template <int V>
    INLINE bool score_if_above(int64_t k, const T *columns, const T *bars, Vector *out) {
        return log_joints<V, true, 0>(record(k), columns, bars, out);
    }

private:
    // DEPTH is the even number of columns for which the loops are unrolled, or 0.
    template <int DEPTH>
    INLINE void score_rows(int64_t k, const T *columns, int size, T *out) {
        int row = 0;
        for (; row + 2 * LANES < size; row += 4 * LANES)
            log_joints<4, false, DEPTH>(record(k), columns + row, nullptr, &S::at(out + row));
        if (row < size) log_joints<2, false, DEPTH>(record(k), columns + row, nullptr, &S::at(out + row));
    }

    template <int V>
    struct Distances {
        Vector sums[V] = {}, limits[V];

        INLINE bool any_within() const {
            Vector room = {};
            for (int v = 0; v < V; v++) room = S::max(limits[v] - sums[v], room);  // in this order, NaN is passed over
            return S::above(room, Vector{});
        }
    };

    template <int V, bool GIVES_UP, int DEPTH>
    INLINE bool log_joints(const T *record, const T *x, const T *bars, Vector *out) {
        const T peak = record[padded], *body = record + components.body_at();
        Distances<V> distances;
        if constexpr (GIVES_UP) {
            for (int v = 0; v < V; v++) distances.limits[v] = 2 * (peak - S::at(bars + v * LANES));
            if (!distances.any_within()) return false;
        }
        bool is_whole;
        if (DEPTH || components.structure == FULL) is_whole = full<V, GIVES_UP, DEPTH>(record, body, x, distances);
        else if (components.structure == LOW_RANK) is_whole = low_rank<V, GIVES_UP>(record, body, x, distances);
        else if (record[components.remoteness_at()] < T(NEAR_ORIGIN)) is_whole = diagonal<V, GIVES_UP, true>(record, body, x, distances);
        else is_whole = diagonal<V, GIVES_UP, false>(record, body, x, distances);
        if (is_whole)
            for (int v = 0; v < V; v++) out[v] = peak - T(0.5) * distances.sums[v];
        return is_whole;
    }

    // Two whitened coordinates at a time: for four vectors of rows they fill the registers.
    template <int V, bool GIVES_UP, int DEPTH>
    INLINE bool full(const T *centre, const T *entries, const T *x, Distances<V> &distances) {
        Vector few[DEPTH ? DEPTH * V : 1], *__restrict centred = DEPTH ? few : &S::at(gaps + 0);
        for (int64_t i = 0; i < (DEPTH ? DEPTH : d); i += 2) {
            Vector upper[V], lower[V];
            const T *last = entries + 2 + 2 * i;
            for (int v = 0; v < V; v++) {
                const Vector first = S::at(x + i * STRIDE + v * LANES) - centre[i];
                const Vector second = S::at(x + (i + 1) * STRIDE + v * LANES) - centre[i + 1];
                centred[i * V + v] = first, centred[(i + 1) * V + v] = second;
                upper[v] = entries[0] + last[0] * first, lower[v] = entries[1] + last[1] * first + last[3] * second;
            }
#pragma GCC unroll 2
            for (int64_t j = 0; j < i; j++)
                for (int v = 0; v < V; v++) {
                    const Vector gap = centred[j * V + v];
                    upper[v] += entries[2 + 2 * j] * gap, lower[v] += entries[3 + 2 * j] * gap;
                }
            for (int v = 0; v < V; v++) distances.sums[v] = distances.sums[v] + upper[v] * upper[v] + lower[v] * lower[v];
            if (GIVES_UP && !distances.any_within()) return false;
            entries = last + 4;
        }
        return true;
    }

    template <int V, bool GIVES_UP, bool IS_NEAR>
    INLINE bool diagonal(const T *centre, const T *scales, const T *x, Distances<V> &distances) {
        int64_t j = 0;
        for (; j + 8 <= d; j += 8) {
            add_squares<V, 8, IS_NEAR>(centre + j, scales + j, x + j * STRIDE, distances);
            if (GIVES_UP && !distances.any_within()) return false;
        }
        for (; j < d; j++) add_squares<V, 1, IS_NEAR>(centre + j, scales + j, x + j * STRIDE, distances);
        return !GIVES_UP || distances.any_within();
    }

    template <int V, int N, bool IS_NEAR>
    INLINE void add_squares(const T *centre, const T *scales, const T *x, Distances<V> &distances) const {
        Vector part[V] = {};  // short sums keep their digits
#pragma GCC unroll 8
        for (int j = 0; j < N; j++)
            for (int v = 0; v < V; v++) {
                const Vector value = S::at(x + j * STRIDE + v * LANES);
                const Vector white = IS_NEAR ? value * scales[j] + scales[2 * padded + j]
                                             : (value - centre[j]) * scales[j] + scales[padded + j];
                part[v] += white * white;
            }
        for (int v = 0; v < V; v++) distances.sums[v] += part[v];
    }

    // |z|^2 - |U z|^2 is the distance, but it cancels. So it only rules rows out, and |z - V^T U z|^2 is returned.
    template <int V, bool GIVES_UP>
    INLINE bool low_rank(const T *centre, const T *scales, const T *x, Distances<V> &distances) {
        Vector *__restrict standard = &S::at(gaps + 0), *__restrict latent = standard + padded * V;
        const T *u = scales + 3 * padded, *back = u + components.even_rank() * padded;
        for (int64_t j = 0; j < round_up(d, 2); j++)
            for (int v = 0; v < V; v++) {
                const Vector z = (S::at(x + j * STRIDE + v * LANES) - centre[j]) * scales[j] + scales[padded + j];
                standard[j * V + v] = z;
                if constexpr (GIVES_UP) distances.sums[v] += z * z;
            }
        for (int v = 0; v < V; v++) distances.sums[v] *= T(1 - 1e-4);
        for (int64_t a = 0; a < components.rank; a += 2) {
            Vector upper[V] = {}, lower[V] = {};
            for (int64_t j = 0; j < d; j++)
                for (int v = 0; v < V; v++) {
                    const Vector z = standard[j * V + v];
                    upper[v] += u[a * padded + j] * z, lower[v] += u[(a + 1) * padded + j] * z;
                }
            for (int v = 0; v < V; v++) {
                latent[a * V + v] = upper[v], latent[(a + 1) * V + v] = lower[v];
                distances.sums[v] -= upper[v] * upper[v] + lower[v] * lower[v];
            }
        }
        if (GIVES_UP && !distances.any_within()) return false;
        for (int v = 0; v < V; v++) distances.sums[v] = Vector{};
        for (int64_t j = 0; j < d; j += 2) {
            Vector upper[V], lower[V];
            for (int v = 0; v < V; v++) upper[v] = standard[j * V + v], lower[v] = standard[(j + 1) * V + v];
            for (int64_t a = 0; a < components.rank; a++)
                for (int v = 0; v < V; v++) {
                    const Vector y = latent[a * V + v];
                    upper[v] -= back[a * padded + j] * y, lower[v] -= back[a * padded + j + 1] * y;
                }
            for (int v = 0; v < V; v++) distances.sums[v] += upper[v] * upper[v] + lower[v] * lower[v];
        }
        return true;
    }

    const Components components;
    const int64_t d, padded, record_size;
    Buffer<T> gaps;
};

}  // namespace
