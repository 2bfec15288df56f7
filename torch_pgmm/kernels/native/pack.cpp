// Turns a mixture's weights, means and factors into the records of task.h, in double.

#include "task.h"
#include "threads.h"

namespace {

constexpr double LOG_ZERO = -1e30, LOG_2PI = 1.8378770664093453;
constexpr double FLOAT_RANGE = 1e24;  // of variances and precisions, beyond which a distance may not fit in a float

class Packer {
public:
    explicit Packer(const Components &shape)
        : shape(shape), d(shape.n_features), padded(shape.padded()), offsets(d), variances(d), precisions(d),
          square(shape.structure == FULL ? (d + 1) * (d + 1) : shape.rank * shape.rank) {}

    // Returns the sum over columns of variance x precision, with which the rounding of a log-joint grows; or NaN,
    // if the component is not dead and has a parameter that is no number.
    double pack(int64_t k, double weight, const double *mean, const double *factor, bool rounds_centres) {
        double *packed = shape.doubles, *record = packed + k * shape.record_size();
        std::fill_n(record, shape.record_size(), 0);
        for (int64_t j = 0; j < d; j++) {
            record[j] = rounds_centres ? float(mean[j]) : mean[j];
            offsets[j] = record[j] - mean[j];
        }
        double *body = record + shape.body_at();
        const double half_log_det = shape.structure == FULL ? full(factor, body) : noise_and_loadings(mean, factor, record);
        const double peak = (weight > 0 ? std::log(weight) : LOG_ZERO) - half_log_det - d * LOG_2PI / 2;
        packed[shape.table_at(0) + k] = record[shape.peak_at()] = peak;
        for (int64_t i = 0; i < shape.n_marginals(); i++) {
            packed[shape.table_at(1 + 2 * i) + k] = record[shape.marginal_column(i)];
            packed[shape.table_at(2 + 2 * i) + k] = 1 / variances[shape.marginal_column(i)];
        }
        double conditioning = 0;
        for (int64_t j = 0; j < d; j++)
            conditioning += variances[j] + precisions[j] > FLOAT_RANGE ? FLOAT_RANGE : variances[j] * precisions[j];
        const bool has_nan = std::any_of(offsets.begin(), offsets.end(), [](double offset) { return std::isnan(offset); });
        if (weight != 0 && (has_nan || std::isnan(weight + peak + conditioning))) return NAN;
        return record[shape.conditioning_at()] = weight > 0 ? conditioning : 0;
    }

private:
    // The whitener is the inverse of the Cholesky factor, by forward substitution.
    double full(const double *factor, double *body) {
        std::fill(square.begin(), square.end(), 0), std::fill(precisions.begin(), precisions.end(), 0);
        double half_log_det = 0;
        for (int64_t i = 0; i < d; i++) {
            const double *own = factor + i * d, inverse = 1 / own[i];
            double *__restrict row = &square[i * (d + 1)];
            row[i] = 1, variances[i] = own[i] * own[i];
            for (int64_t m = 0; m < i; m++) {
                const double *earlier = &square[m * (d + 1)];
                for (int64_t j = 0; j <= m; j++) row[j] -= own[m] * earlier[j];
                variances[i] += own[m] * own[m];
            }
            double *entries = body + i / 2 * (i / 2 * 2 + 4) + i % 2;
            for (int64_t j = 0; j <= i; j++) {
                entries[2 + 2 * j] = row[j] *= inverse;
                entries[0] += row[j] * offsets[j];
                precisions[j] += row[j] * row[j];
            }
            half_log_det += std::log(own[i]);
        }
        return half_log_det;
    }

    double noise_and_loadings(const double *mean, const double *factor, double *record) {
        const int64_t width = 1 + shape.rank;
        double *body = record + shape.body_at(), half_log_det = 0, remoteness = 0;
        for (int64_t j = 0; j < d; j++) {
            const double *own = factor + j * width;
            body[j] = 1 / own[0], body[padded + j] = offsets[j] * body[j], body[2 * padded + j] = -mean[j] * body[j];
            remoteness += body[2 * padded + j] * body[2 * padded + j];
            precisions[j] = body[j] * body[j], variances[j] = 0;
            for (int64_t a = 0; a < width; a++) variances[j] += own[a] * own[a];
            half_log_det += std::log(own[0]);
        }
        record[shape.remoteness_at()] = std::sqrt(remoteness);
        return half_log_det + (shape.rank ? loadings(factor, body) : 0);
    }

    // With S = A / s and C C^T = I + S^T S: U = C^-1 S^T and V = (C + I)^-1 S^T, so that z - V^T U z whitens
    // z = (x - mean) / s. B = C^-T U / s maps a row to its expected latent factors.
    double loadings(const double *factor, double *body) {
        const int64_t rank = shape.rank, step = shape.even_rank() * padded;
        double *u = body + 3 * padded, *v = u + step, *b = v + step, *root = square.data(), half_log_det = 0;
        for (int64_t a = 0; a < rank; a++) {
            double *scaled = b + a * padded;  // S, until B replaces it
            for (int64_t j = 0; j < d; j++) scaled[j] = factor[j * (1 + rank) + 1 + a] * body[j];
            for (int64_t c = 0; c <= a; c++) {
                double entry = a == c;
                for (int64_t j = 0; j < d; j++) entry += scaled[j] * b[c * padded + j];
                for (int64_t m = 0; m < c; m++) entry -= root[a * rank + m] * root[c * rank + m];
                root[a * rank + c] = a == c ? std::sqrt(std::max(entry, 1.0)) : entry / root[c * rank + c];
            }
            substitute(u, a, scaled, root + a * rank, 1, 0, a, root[a * rank + a]);
            substitute(v, a, scaled, root + a * rank, 1, 0, a, root[a * rank + a] + 1);
            half_log_det += std::log(root[a * rank + a]);
        }
        for (int64_t a = rank - 1; a >= 0; a--)
            substitute(b, a, u + a * padded, root + a, rank, a + 1, rank, root[a * rank + a]);
        for (int64_t a = 0; a < rank; a++)
            for (int64_t j = 0; j < d; j++) b[a * padded + j] *= body[j];
        return half_log_det;
    }

    // One row of a triangular solve: rows[a] = (given - sum over m of entries[m stride] rows[m]) / pivot.
    void substitute(double *rows, int64_t a, const double *given, const double *entries, int64_t stride, int64_t begin,
                    int64_t end, double pivot) const {
        double *row = rows + a * padded;
        std::copy_n(given, d, row);
        for (int64_t m = begin; m < end; m++)
            for (int64_t j = 0; j < d; j++) row[j] -= entries[m * stride] * rows[m * padded + j];
        for (int64_t j = 0; j < d; j++) row[j] *= 1 / pivot;
    }

    const Components &shape;
    const int64_t d, padded;
    std::vector<double> offsets, variances, precisions, square;
};

}  // namespace

extern "C" int64_t pgmm_packed_size(const Components *shape) { return shape->table_at(1 + 2 * shape->n_marginals()); }

// Returns the worst conditioning of a live component.
extern "C" double pgmm_pack(const Components *shape, const double *weights, const double *means, const double *factors,
                            int rounds_centres, int n_threads) {
    const int64_t d = shape->n_features, factor_size = d * (shape->structure == FULL ? d : 1 + shape->rank);
    double *packed = shape->doubles;
    std::fill(packed + shape->table_at(0), packed + pgmm_packed_size(shape), 0);
    std::vector<double> worst(n_threads);
    std::vector<char> has_nan(n_threads);
    for_each_part(n_threads, [&](int part) {
        Packer packer(*shape);
        for (int64_t k = shape->size * part / n_threads; k < shape->size * (part + 1) / n_threads; k++) {
            const double own = packer.pack(k, weights[k], means + k * d, factors + k * factor_size, rounds_centres);
            worst[part] = std::max(worst[part], own), has_nan[part] |= std::isnan(own);
        }
    });
    // A sweep would pass over one such component, and the fault would go unseen.
    if (std::count(has_nan.begin(), has_nan.end(), 1))
        for (int64_t k = 0; k < shape->size; k++) packed[k * shape->record_size() + shape->peak_at()] = NAN;
    return *std::max_element(worst.begin(), worst.end());
}
