// Vectors of VECTOR_BYTES bytes, in the extensions that GCC and clang share.
// This header and those built on it are compiled once for each instruction set, so all they define is file-local.
#pragma once

namespace {

constexpr double LOG_NEGLIGIBLE = -60;  // exp of anything lower would lead to slow denormal numbers

// Uninitialised and on cache lines: a load that straddles two costs twice as much.
template <typename T>
class Buffer {
public:
    explicit Buffer(size_t size) : values(static_cast<T *>(::operator new(size * sizeof(T), std::align_val_t(64)))) {}
    Buffer(size_t size, T value) : Buffer(size) { std::fill_n(values, size, value); }
    Buffer(const Buffer &) = delete;
    ~Buffer() { ::operator delete(values, std::align_val_t(64)); }
    INLINE operator T *() const { return values; }

private:
    T *const values;
};

template <typename T>
struct Simd {
    using Integer = std::conditional_t<sizeof(T) == 4, int32_t, int64_t>;
    typedef T Vector __attribute__((vector_size(VECTOR_BYTES)));
    typedef Integer Integers __attribute__((vector_size(VECTOR_BYTES)));
    static constexpr int LANES = VECTOR_BYTES / sizeof(T), MANTISSA = sizeof(T) == 4 ? 23 : 52;

    // The place must be aligned.
    static INLINE Vector &at(T *place) { return *reinterpret_cast<Vector *>(place); }
    static INLINE Vector at(const T *place) { return *reinterpret_cast<const Vector *>(place); }
    static INLINE Vector all(T value) { return value - Vector{}; }
    static INLINE Vector max(Vector a, Vector b) { return a > b ? a : b; }
    static INLINE Vector min(Vector a, Vector b) { return a < b ? a : b; }

    // Bit i says whether a[i] > b[i].
    static INLINE unsigned above(Vector a, Vector b) {
#if defined(USES_AVX) && VECTOR_BYTES == 64
        if constexpr (sizeof(T) == 4) return _mm512_cmp_ps_mask(a, b, _CMP_GT_OQ);
        else return _mm512_cmp_pd_mask(a, b, _CMP_GT_OQ);
#elif defined(USES_AVX) && VECTOR_BYTES == 32
        if constexpr (sizeof(T) == 4) return _mm256_movemask_ps(Vector(a > b));
        else return _mm256_movemask_pd(Vector(a > b));
#else
        unsigned bits = 0;
        for (int lane = 0; lane < LANES; lane++) bits |= unsigned(a[lane] > b[lane]) << lane;
        return bits;
#endif
    }

    // Lanes 0, N, 1, N + 1... of the two vectors end to end, from the first halves or the second.
    template <int HALF, size_t... LANE>
    static INLINE Vector zip(Vector a, Vector b, std::index_sequence<LANE...>) {
#if defined(__clang__)
        return __builtin_shufflevector(a, b, (HALF * LANES / 2 + LANE / 2 + LANE % 2 * LANES)...);
#else
        return __builtin_shuffle(a, b, Integers{(HALF * LANES / 2 + LANE / 2 + LANE % 2 * LANES)...});
#endif
    }
    template <int HALF>
    static INLINE Vector zip(Vector a, Vector b) {
        return zip<HALF>(a, b, std::make_index_sequence<LANES>());
    }

    static INLINE void transpose(Vector (&square)[LANES]) {
#pragma GCC unroll 4
        for (int round = 1; round < LANES; round *= 2) {
            Vector next[LANES];
#pragma GCC unroll 8
            for (int i = 0; i < LANES / 2; i++) {
                next[2 * i] = zip<0>(square[i], square[i + LANES / 2]);
                next[2 * i + 1] = zip<1>(square[i], square[i + LANES / 2]);
            }
#pragma GCC unroll 16
            for (int i = 0; i < LANES; i++) square[i] = next[i];
        }
    }

    // The sum of each of N vectors, N being a power of 2. They are folded together, which shares the shuffles.
    template <int N>
    static INLINE void add_lanes(Vector *vectors, T *sums) {
        constexpr int AT_ONCE = N < LANES ? N : LANES;
#pragma GCC unroll 8
        for (int first = 0; first < N; first += AT_ONCE) {
            Vector *own = vectors + first;
#pragma GCC unroll 4
            for (int half = AT_ONCE / 2; half; half /= 2)
#pragma GCC unroll 8
                for (int i = 0; i < half; i++) own[i] = zip<0>(own[i], own[i + half]) + zip<1>(own[i], own[i + half]);
            for (int i = 0; i < AT_ONCE; i++) sums[first + i] = own[0][i];
            for (int lane = AT_ONCE; lane < LANES; lane += AT_ONCE)
                for (int i = 0; i < AT_ONCE; i++) sums[first + i] += own[0][lane + i];
        }
    }
    static INLINE T add_lanes(Vector vector) {
        T sums[4];
        Vector four[4] = {vector};
        return add_lanes<4>(four, sums), sums[0];
    }

    // exp x = 2^n exp r with |r| < log(2) / 2, by Taylor's series. Adding `rounder` leaves n in the low bits.
    static INLINE Vector exp(Vector x) {
        constexpr int degree = sizeof(T) == 4 ? 6 : 12;
        constexpr T rounder = T(1.5) * (Integer(1) << MANTISSA);
        x = max(x, all(LOG_NEGLIGIBLE));
        const Vector shifted = x * T(1 / M_LN2) + rounder, rest = x - (shifted - rounder) * T(M_LN2);
        return Vector(Integers(exp_series<0, degree>(rest)) + (Integers(shifted) << MANTISSA));
    }

    // log x = n log 2 + 2 atanh((m - 1) / (m + 1)) for x = 2^n m with m near 1. x must be a normal number.
    static INLINE Vector log(Vector x) {
        const Integers exponent = (Integers(x) - Integers(all(M_SQRT1_2))) >> MANTISSA;
        const Vector mantissa = Vector(Integers(x) - (exponent << MANTISSA));
        const Vector ratio = (mantissa - 1) / (mantissa + 1), square = ratio * ratio;
        Vector series = {};
#pragma GCC unroll 10
        for (int power = sizeof(T) == 4 ? 9 : 19; power > 0; power -= 2) series = series * square + T(2) / power;
        return __builtin_convertvector(exponent, Vector) * T(M_LN2) + ratio * series;
    }

private:
    template <int POWER, int DEGREE, int64_t FACTORIAL = 1>
    static INLINE Vector exp_series(Vector x) {
        if constexpr (POWER == DEGREE) return all(1.0 / FACTORIAL);
        else return exp_series<POWER + 1, DEGREE, FACTORIAL * (POWER + 1)>(x) * x + T(1.0 / FACTORIAL);
    }
};

// Brings Simd<T> into a template's scope.
#define USING_SIMD(T)                  \
    using S = Simd<T>;                 \
    using Vector = typename S::Vector; \
    static constexpr int LANES = S::LANES

}  // namespace
