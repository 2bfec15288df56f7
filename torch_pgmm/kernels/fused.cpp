// The E-step for full covariances in one sweep over blocks of rows that stay in cache. fused.py calls it.
// Every row is centred on every mean before it is whitened, so nothing cancels.

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <new>
#include <type_traits>
#include <vector>

#define INLINE inline __attribute__((always_inline))

// Mirrors _Job in fused.py. The arrays are float or double; those that are not wanted are null.
struct Job {
    int64_t n_rows, n_features, n_components, is_double, n_threads;
    const void *rows;              // (n, d)
    const void *centres;           // (K, d)
    const void *whiteners;         // (K, d rounded up to even, 1 + that): a shift, then a lower triangle
    const void *peaks;             // (K)
    const void *weights;           // (n)
    const void *responsibilities;  // (K, n), to be used instead of the posterior
    void *log_joint;               // (K, n)
    void *log_density;             // (n)
    double *sums;                  // (threads, K, 1 + d + d * d), of 1, x - centre, and its lower products
    double *log_likelihoods;       // (threads)
};

constexpr int BLOCK = 256, STRIDE = BLOCK + 16, FEW_FEATURES = 4;
constexpr int SCREENED_FEATURES = 24;  // from here on it pays to rule components out by a few columns
constexpr double LOG_NEGLIGIBLE = -60;

// A load that straddles two cache lines costs twice as much.
template <typename T>
struct OnCacheLines {
    using value_type = T;
    T *allocate(size_t n) { return static_cast<T *>(::operator new(n * sizeof(T), std::align_val_t(64))); }
    void deallocate(T *place, size_t) { ::operator delete(place, std::align_val_t(64)); }
};
template <typename T>
using Buffer = std::vector<T, OnCacheLines<T>>;

// D is the number of columns if it is few enough to unroll, and 0 otherwise.
template <typename T, int D>
struct Sweep {
    using Integer = std::conditional_t<sizeof(T) == 4, int32_t, int64_t>;
    typedef T Vector __attribute__((vector_size(32), aligned(4)));
    typedef Integer Bits __attribute__((vector_size(32)));
    static constexpr int LANES = 32 / sizeof(T), GROUP = 4 * LANES;
    static constexpr T MARGIN = sizeof(T) == 4 ? 23 : 37;  // nats below the best, where a share no longer shows

    const Job &job;
    const int64_t K, padded;  // d, rounded up to whole tiles
    Buffer<T> columns, gathered;  // a block's rows, and some of them, as (d, STRIDE)
    Buffer<T> shares, scales;     // (K, STRIDE) log-joints and then responsibilities, and each row's factor
    Buffer<T> block;              // the rows as (BLOCK, padded), and one more for a centre
    Buffer<T> centred, weighted;  // scratch
    int screened_quarters = 1;         // of the columns; more than 2 means that screening does not pay

    INLINE explicit Sweep(const Job &job)
        : job(job), K(job.n_components), padded((d() + 15) / 16 * 16), columns(even() * STRIDE), gathered(columns),
          shares(K * STRIDE), scales(BLOCK), block(D ? 0 : (BLOCK + 1) * padded),
          centred(D ? 0 : STRIDE * (padded + 4)), weighted(centred) {}

    INLINE int64_t d() const { return D ? D : job.n_features; }
    INLINE int64_t even() const { return (d() + 1) / 2 * 2; }
    static INLINE Vector &at(T *place) { return *reinterpret_cast<Vector *>(place); }
    static INLINE const T *in(const void *array) { return static_cast<const T *>(array); }

    INLINE void run(int64_t begin, int64_t end, int thread) {
        const int64_t each = 1 + d() + d() * d();
        for (int64_t first = begin; first < end; first += BLOCK) {
            const int size = std::min<int64_t>(BLOCK, end - first), whole = (size + GROUP - 1) / GROUP * GROUP;
            const T *rows = in(job.rows) + first * d();
            for (int row = 0; row < whole; row++)
                for (int j = 0; j < d(); j++) columns[j * STRIDE + row] = rows[std::min(row, size - 1) * d() + j];
            if (job.responsibilities)
                for (int64_t k = 0; k < K; k++)
                    std::copy_n(in(job.responsibilities) + k * job.n_rows + first, size, &shares[k * STRIDE]);
            else if (d() >= SCREENED_FEATURES && !job.log_joint && screened_quarters <= 2) screen(whole);
            else
                for (int64_t k = 0; k < K; k++) log_joint(k, columns.data(), whole, even(), &shares[k * STRIDE]);
            if (job.log_joint) {
                for (int64_t k = 0; k < K; k++)
                    std::copy_n(&shares[k * STRIDE], size, static_cast<T *>(job.log_joint) + k * job.n_rows + first);
                continue;
            }
            if (job.responsibilities) std::fill_n(scales.begin(), size, 1);
            else job.log_likelihoods[thread] += normalise(first, size, whole);
            std::fill(scales.begin() + size, scales.end(), 0);
            for (int row = 0; !D && job.sums && row < size; row++)
                std::copy_n(rows + row * d(), d(), &block[row * padded]);
            for (int64_t k = 0; job.sums && k < K; k++) {
                double *sums = job.sums + (thread * K + k) * each;
                if constexpr (D > 0) add_across_rows(k, whole, sums);
                else add_claimed_rows(k, size, whole, sums);
            }
        }
    }

    // From the first `depth` whitened coordinates: two of them for four vectors of rows fill the registers.
    INLINE void log_joint(int64_t k, T *x, int size, int64_t depth, T *__restrict out) {
        const T *centre = in(job.centres) + k * d(), *whitener = in(job.whiteners) + k * even() * (1 + even());
        const T peak = in(job.peaks)[k];
        T few[FEW_FEATURES * GROUP], *__restrict gaps = D ? few : centred.data();
        for (int row = 0; row < size; row += GROUP) {
            for (int j = 0; j < depth; j++) {
                const T middle = j < d() ? centre[j] : 0;
                for (int v = 0; v < GROUP; v += LANES) at(gaps + j * GROUP + v) = at(x + j * STRIDE + row + v) - middle;
            }
            Vector distances[4] = {};
            for (int64_t i = 0; i < depth; i += 2) {
                const T *upper = whitener + i * (1 + even()), *lower = upper + 1 + even();
                const Vector above = upper[0] - Vector{}, below = lower[0] - Vector{};
                Vector first[4] = {above, above, above, above}, second[4] = {below, below, below, below};
#pragma GCC unroll 2
                for (int64_t j = 0; j < i + 2; j++)
                    for (int v = 0; v < 4; v++) {
                        const Vector gap = at(gaps + j * GROUP + v * LANES);
                        first[v] += upper[1 + j] * gap, second[v] += lower[1 + j] * gap;
                    }
                for (int v = 0; v < 4; v++) distances[v] = distances[v] + first[v] * first[v] + second[v] * second[v];
            }
            for (int v = 0; v < 4; v++) at(out + row + v * LANES) = peak - T(0.5) * distances[v];
        }
    }

    // A few coordinates give a ceiling on each log-joint. Each row's highest is worked out, then any near that.
    INLINE void screen(int size) {
        T best[BLOCK];
        int64_t leaders[BLOCK] = {}, n_picked = 0;
        for (int64_t k = 0; k < K; k++) {
            T *own = &shares[k * STRIDE];
            log_joint(k, columns.data(), size, d() * screened_quarters / 8 * 2, own);
            for (int row = 0; row < size; row++)
                if (!k || own[row] > best[row]) best[row] = own[row], leaders[row] = k;
        }
        for (bool is_first : {true, false})
            for (int64_t k = 0; k < K; k++) {
                T *own = &shares[k * STRIDE], exact[BLOCK];
                int picked[BLOCK], count = 0;
                for (int row = 0; row < size; row++) {
                    picked[count] = row;
                    count += is_first ? leaders[row] == k : leaders[row] != k && !(own[row] < best[row] - MARGIN);
                }
                n_picked += count;
                if (count > size * 3 / 4) {
                    log_joint(k, columns.data(), size, even(), own);
                } else {
                    for (int64_t j = 0; j < d(); j++)
                        for (int place = 0; place < count; place++)
                            gathered[j * STRIDE + place] = columns[j * STRIDE + picked[place]];
                    log_joint(k, gathered.data(), count, even(), exact);
                    for (int place = 0; place < count; place++) own[picked[place]] = exact[place];
                }
                for (int place = 0; is_first && place < count; place++) best[picked[place]] = own[picked[place]];
            }
        screened_quarters += n_picked > size + K * size / 10;  // gathering a row costs about as much as whitening it
    }

    // Leaves shares * scales equal to the weighted responsibilities, and returns the log-likelihood.
    INLINE double normalise(int64_t first, int size, int whole) {
        alignas(64) T tops[BLOCK], totals[BLOCK] = {};
        T *all = shares.data();
        std::copy_n(all, whole, tops);
        for (int64_t k = 1; k < K; k++)
            for (int row = 0; row < whole; row += LANES) {
                const Vector value = at(all + k * STRIDE + row);
                at(tops + row) = value > at(tops + row) ? value : at(tops + row);
            }
        for (int64_t k = 0; k < K; k++)
            for (int row = 0; row < whole; row += LANES) {
                Vector &value = at(all + k * STRIDE + row);
                value -= at(tops + row);
                exponentiate(value);
                at(totals + row) += value;
            }
        double log_likelihood = 0;
        for (int row = 0; row < size; row++) {
            const T weight = job.weights ? in(job.weights)[first + row] : 1;
            const T density = tops[row] + std::log(totals[row]);
            if (job.log_density) static_cast<T *>(job.log_density)[first + row] = density;
            scales[row] = weight / totals[row];
            log_likelihood += double(weight) * density;
        }
        return log_likelihood;
    }

    // exp x = 2^n exp r with |r| < log(2) / 2, by Taylor's series. Adding `rounder` leaves n in the low bits.
    static INLINE void exponentiate(Vector &x) {
        constexpr int mantissa = sizeof(T) == 4 ? 23 : 52, degree = sizeof(T) == 4 ? 6 : 12;
        constexpr T rounder = T(1.5) * (Integer(1) << mantissa);
        x = x > T(LOG_NEGLIGIBLE) ? x : T(LOG_NEGLIGIBLE) - Vector{};
        const Vector shifted = x * T(1 / M_LN2) + rounder, rest = x - (shifted - rounder) * T(M_LN2);
        Vector series = T(1 / __builtin_tgamma(degree + 1)) - Vector{};
#pragma GCC unroll 12
        for (int power = degree - 1; power >= 0; power--) series = series * rest + T(1 / __builtin_tgamma(power + 1));
        x = Vector(Bits(series) + (Bits(shifted) << mantissa));
    }

    INLINE void add_across_rows(int64_t k, int size, double *sums) {
        Vector totals[1 + D + D * D] = {}, gaps[D + 1];
        for (int row = 0; row < size; row += LANES) {
            const Vector share = at(&shares[k * STRIDE + row]) * at(&scales[row]);
            totals[0] += share;
            for (int i = 0; i < D; i++) {
                gaps[i] = at(&columns[i * STRIDE + row]) - in(job.centres)[k * D + i];
                const Vector pull = share * gaps[i];
                totals[1 + i] += pull;
                for (int j = 0; j <= i; j++) totals[1 + D + i * D + j] += pull * gaps[j];
            }
        }
        for (int term = 0; term < 1 + D + D * D; term++) sums[term] += add_lanes(totals[term]);
    }

    // Dot products along the block, four by two at a time. Column 0 of the gaps is 1, which gives the first sums.
    INLINE void add_by_columns(int64_t k, int size, double *sums) {
        const int64_t n_features = d();
        T *gaps = centred.data(), *pulls = weighted.data();
        for (int row = 0; row < size; row += LANES)
            at(gaps + row) = 1 - Vector{}, at(pulls + row) = at(&shares[k * STRIDE + row]) * at(&scales[row]);
        for (int64_t j = 1; j <= n_features; j++) {
            const T middle = in(job.centres)[k * n_features + j - 1];
            for (int row = 0; row < size; row += LANES) {
                const Vector gap = at(&columns[(j - 1) * STRIDE + row]) - middle;
                at(gaps + j * STRIDE + row) = gap, at(pulls + j * STRIDE + row) = gap * at(pulls + row);
            }
        }
        for (int64_t left = 0; left <= n_features; left += 2)
            for (int64_t top = left; top <= n_features; top += 4) {
                Vector tile[4][2] = {};
                for (int row = 0; row < size; row += LANES)
                    for (int i = 0; i < 4; i++)
                        for (int j = 0; j < 2; j++)
                            tile[i][j] += at(pulls + (top + i) * STRIDE + row) * at(gaps + (left + j) * STRIDE + row);
#pragma GCC unroll 8
                for (int cell = 0; cell < 8; cell++) {
                    const int64_t i = top + cell / 2, j = left + cell % 2;
                    if (j <= i && i <= n_features)
                        sums[j ? i * n_features + j : i] += add_lanes(tile[cell / 2][cell % 2]);
                }
            }
    }

    static INLINE T add_lanes(const Vector &v) {
        if constexpr (LANES == 4) return (v[0] + v[2]) + (v[1] + v[3]);
        else {
            const Vector half = v + Vector{v[4], v[5], v[6], v[7], v[0], v[1], v[2], v[3]};
            return (half[0] + half[2]) + (half[1] + half[3]);
        }
    }

    // In more dimensions a component claims few of the rows, so those are gathered first.
    INLINE void add_claimed_rows(int64_t k, int size, int whole, double *sums) {
        const T *own = &shares[k * STRIDE], negligible = job.responsibilities ? 0 : std::exp(-MARGIN);
        int claimed[BLOCK], count = 0;
        for (int row = 0; row < size; row++) claimed[count] = row, count += own[row] > negligible;
        if (!count) return;
        if (d() < SCREENED_FEATURES && count > size * d() / 32) return add_by_columns(k, whole, sums);
        T claims[BLOCK], *rows = block.data(), *centre = rows + BLOCK * padded;
        std::copy_n(in(job.centres) + k * d(), d(), centre);
        double total = 0;
        for (int place = 0; place < count; place++)
            total += claims[place] = own[claimed[place]] * scales[claimed[place]];
        sums[0] += total;
        T *gaps = centred.data(), *pulls = weighted.data();
        const int64_t width = padded, n_features = d();
        for (int64_t left = 0; left < width; left += 2 * LANES) {
            const Vector centres[2] = {at(centre + left), at(centre + left + LANES)};
            Vector first[2] = {};
            for (int place = 0; place < count; place++)
                for (int v = 0; v < 2; v++) {
                    const Vector gap = at(rows + claimed[place] * width + left + v * LANES) - centres[v];
                    at(gaps + place * width + left + v * LANES) = gap;
                    first[v] += at(pulls + place * width + left + v * LANES) = claims[place] * gap;
                }
            add_tile_row(first, sums + 1 + left, n_features - left);
        }
        for (int64_t left = 0; left < n_features; left += 2 * LANES)
            for (int64_t top = left; top < n_features; top += 4) {
                Vector tile[4][2] = {};
                for (int place = 0; place < count; place++)
                    for (int i = 0; i < 4; i++)
                        for (int v = 0; v < 2; v++)
                            tile[i][v] += pulls[place * width + top + i] * at(gaps + place * width + left + v * LANES);
#pragma GCC unroll 4
                for (int i = 0; i < 4; i++)
                    if (top + i < n_features)
                        add_tile_row(tile[i], sums + 1 + (1 + top + i) * n_features + left, n_features - left);
            }
    }

    static INLINE void add_tile_row(const Vector *pair, double *sums, int64_t room) {
        T values[2 * LANES];
        at(values) = pair[0], at(values + LANES) = pair[1];
        if (room >= 2 * LANES)
            for (int j = 0; j < 2 * LANES; j++) sums[j] += values[j];
        else
            for (int j = 0; j < room; j++) sums[j] += values[j];
    }
};

template <typename T>
static INLINE void sweep_as(const Job &job, int64_t begin, int64_t end, int thread) {
    switch (job.n_features) {
        case 1: return Sweep<T, 1>(job).run(begin, end, thread);
        case 2: return Sweep<T, 2>(job).run(begin, end, thread);
        case 3: return Sweep<T, 3>(job).run(begin, end, thread);
        case 4: return Sweep<T, 4>(job).run(begin, end, thread);
        default: return Sweep<T, 0>(job).run(begin, end, thread);
    }
}

#if defined(__x86_64__)
__attribute__((target("avx2,fma")))
#endif
static void sweep(const Job &job, int64_t begin, int64_t end, int thread) {
    if (job.is_double) sweep_as<double>(job, begin, end, thread);
    else sweep_as<float>(job, begin, end, thread);
}

extern "C" int pgmm_is_supported() {
#if defined(__x86_64__)
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#else
    return 1;
#endif
}

// Each part is fixed by its number, so the result does not depend on which thread runs it.
extern "C" void pgmm_sweep(const Job *job) {
    const int parts = job->n_threads;
#pragma omp parallel for num_threads(parts) if (parts > 1)
    for (int part = 0; part < parts; part++)
        sweep(*job, job->n_rows * part / parts, job->n_rows * (part + 1) / parts, part);
}
