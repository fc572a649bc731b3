#include <faiss_tq/codec/Levels.h>

#include <cmath>
#include <cstddef>
#include <limits>

namespace faiss_tq {

namespace {

double density(double x) {
    return std::exp(-x * x / 2) / std::sqrt(2 * M_PI);
}

double upper_tail(double x) {
    return std::erfc(x / M_SQRT2) / 2;
}

std::vector<double> bin_means(const std::vector<double>& edges) {
    std::vector<double> means;
    for (size_t i = 0; i + 1 < edges.size(); i++) {
        const double a = edges[i], b = edges[i + 1];
        means.push_back((density(a) - density(b)) / (upper_tail(a) - upper_tail(b)));
    }
    return means;
}

// At high resolution the edges are the quantiles of N(0, 3), which is close enough to start from.
std::vector<double> companded_edges(size_t bins) {
    std::vector<double> edges(bins + 1, 0.0);
    for (size_t i = 1; i < bins; i++) {
        double x = 0;
        for (int step = 0; step < 20; step++) {
            x += (upper_tail(x) - 0.5 * double(bins - i) / double(bins)) / density(x);
        }
        edges[i] = x * std::sqrt(3.0);
    }
    edges[bins] = std::numeric_limits<double>::infinity();
    return edges;
}

// Solves "each edge lies midway between its two levels" by Newton's method. Lloyd's iteration
// needs about bins^2 steps for the same answer. The Jacobian is tridiagonal.
std::vector<double> lloyd_max_edges(size_t bins) {
    std::vector<double> edges = companded_edges(bins);
    for (int step = 0; step < 12; step++) {
        const std::vector<double> means = bin_means(edges);
        // How fast the mean of a bin follows one of its edges.
        auto slope = [&](size_t bin, size_t edge) {
            const double mass = upper_tail(edges[bin]) - upper_tail(edges[bin + 1]);
            return edge == bins ? 0.0
                                : density(edges[edge]) * std::abs(edges[edge] - means[bin]) / mass;
        };
        std::vector<double> upper(bins + 1, 0.0), move(bins + 1, 0.0);
        for (size_t i = 1; i < bins; i++) {
            const double lower = -slope(i - 1, i - 1);
            const double pivot = 2 - slope(i - 1, i) - slope(i, i) - lower * upper[i - 1];
            upper[i] = -slope(i, i + 1) / pivot;
            move[i] = (means[i - 1] + means[i] - 2 * edges[i] - lower * move[i - 1]) / pivot;
        }
        for (size_t i = bins - 1; i >= 1; i--) {
            move[i] -= upper[i] * move[i + 1];
            edges[i] += move[i];
        }
    }
    return edges;
}

} // namespace

Levels::Levels(int nbits, bool sign_refine)
    : edges(lloyd_max_edges(size_t(1) << (nbits - 1))), values(bin_means(edges)) {
    if (sign_refine) {
        std::vector<double> halves = {0.0};
        for (size_t i = 0; i < values.size(); i++) {
            halves.push_back(values[i]);
            halves.push_back(edges[i + 1]);
        }
        edges = halves;
        values = bin_means(edges);
    }
}

// Each level is the mean of its bin, so the error is what the levels lack of the variance.
double Levels::distortion() const {
    double kept = 0;
    for (size_t i = 0; i < values.size(); i++) {
        kept += 2 * (upper_tail(edges[i]) - upper_tail(edges[i + 1])) * values[i] * values[i];
    }
    return 1 - kept;
}

} // namespace faiss_tq
