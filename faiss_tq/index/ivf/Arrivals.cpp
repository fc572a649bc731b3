#include <faiss_tq/index/ivf/Arrivals.h>

#include <algorithm>
#include <numeric>

#include <faiss_tq/index/adaptive/upkeep.h>
#include <faiss_tq/index/arguments.h>
#include <faiss_tq/index/parallel.h>

namespace faiss_tq {

using faiss::idx_t;

Arrivals::Arrivals(const IndexIVFTQ& index, size_t n, const float* x, const idx_t* assigned)
    : lists(n), codes(n * index.code_size), residuals(n), copies(index.adaptive ? n : 0) {
    const Codec& codec = *index.codec;
    const size_t d = codec.layout.d, padded_d = codec.layout.padded_d;
    if (assigned != nullptr) {
        std::copy_n(assigned, n, lists.begin());
    }
    // The first vectors often follow a change to the quantizer, so they pay for a full look at it.
    if (index.ntotal == 0) {
        index.centroids.confirm_all(index, codec);
    }
    const size_t slice = std::clamp<size_t>(n / (2 * thread_count()), 16, 128);
    parallel_slices(n, slice, [&](size_t first, size_t count) {
        std::vector<float> rotated(count * padded_d);
        for (size_t i = 0; i < count; i++) {
            codec.rotate(x + (first + i) * d, &rotated[i * padded_d]);
        }
        const auto current =
                assigned ? index.centroids_of(count, &lists[first])
                         : index.route(count, x + first * d, rotated.data(), 1, &lists[first]);
        for (size_t i = first; i < first + count; i++) {
            if (lists[i] < 0) {
                continue;
            }
            const float* vector = &rotated[(i - first) * padded_d];
            const float* anchor = index.anchor(*current, size_t(lists[i]));
            residuals[i] = codec.residual_size(vector, anchor);
            const bool held =
                    index.adaptive && is_misfit(index, size_t(lists[i]), vector, residuals[i]);
            if (held) {
                copies[i].assign(vector, vector + padded_d);
            }
            codec.encode(
                    vector, anchor, held ? Scaling::held : scaling_of(index),
                    &codes[i * index.code_size]);
        }
    });
}

Arrivals::Arrivals(const IndexIVFTQ& index, size_t n, const uint8_t* standalone_codes)
    : lists(n), codes(n * index.code_size), residuals(n) {
    for (size_t i = 0; i < n; i++) {
        const uint8_t* code = standalone_codes + i * index.sa_code_size();
        lists[i] = index.decode_listno(code);
        std::copy_n(code + index.coarse_code_size(), index.code_size, &codes[i * index.code_size]);
        const float norm = index.codec->layout.scalars(&codes[i * index.code_size]).norm;
        residuals[i] = norm * norm;
    }
}

double Arrivals::residual_sum() const {
    return std::accumulate(residuals.begin(), residuals.end(), 0.0);
}

Drift measure_fit(const IndexIVFTQ& index, size_t n, const float* x) {
    const size_t d = index.codec->layout.d, count = std::min(n, batch_rows(*index.codec));
    std::vector<float> sample(count * d);
    for (size_t i = 0; i < count; i++) {
        std::copy_n(x + i * n / count * d, d, &sample[i * d]);
    }
    Arrivals arrivals(index, count, sample.data(), nullptr);

    // The chance that two of them share a list, which a small sample does not bias.
    std::sort(arrivals.lists.begin(), arrivals.lists.end());
    double pairs = 0, run = 0;
    for (size_t i = 1; i < count; i++) {
        run = arrivals.lists[i] == arrivals.lists[i - 1] ? run + 1 : 0;
        pairs += run;
    }
    Drift drift;
    if (count > 1) {
        drift.baseline = arrivals.residual_sum() / double(count);
        drift.baseline_count = Drift::kWindow;
        drift.baseline_imbalance =
                std::max(1.0, 2 * pairs * double(index.nlist) / double(count * (count - 1)));
    }
    return drift;
}

} // namespace faiss_tq
