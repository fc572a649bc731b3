// IndexIVFTQ: training.
#include <algorithm>
#include <string>

#include <faiss/impl/FaissException.h>

#include <faiss_tq/index/arguments.h>
#include <faiss_tq/index/freed_memory.h>
#include <faiss_tq/index/ivf/encode.h>
#include <faiss_tq/index/kmeans/kmeans.h>

namespace faiss_tq {

using faiss::FaissException;

namespace {

// Residuals to centroids that were fitted to the same m points a list are too small by about
// (m - 1) / (m + 1), and by as much again since k-means also chose the lists.
double out_of_sample(double mean, size_t fitted, size_t nlist) {
    const double m = std::max(double(fitted) / double(nlist), 2.0);
    return mean * (m + 1) / (m - 1) * (m + 1) / (m - 1);
}

} // namespace

void IndexIVFTQ::train(idx_t n_in, const float* x) {
    check_unchanged(*this, *codec);
    const size_t n = checked_count(n_in);
    codec->check_vectors(n, x);
    const IndexLock::Writing writing(partition_->lock);
    if (partition_->tally().chooses_nlist) {
        return;
    }
    if (partition_->has_centroids()) {
        partition_->commit(Training());
        return;
    }
    if (ntotal > 0 && adaptive) {
        throw FaissException("the quantizer of an adaptive index that holds vectors was changed");
    }
    if (n < nlist && quantizer_trains_alone != 1) {
        throw FaissException(
                "training " + std::to_string(nlist) +
                " lists needs at least as many vectors; got " + std::to_string(n));
    }
    if (takes_fast_kmeans(*this)) {
        const std::vector<float> centroids = fast_kmeans(cp, *codec, nlist, n, x);
        partition_->commit(Training{[&] {
            quantizer->reset();
            quantizer->add(idx_t(nlist), centroids.data());
        }});
    } else {
        partition_->commit(Training{[&] { train_q1(n, x, verbose, metric_type); }});
    }

    const size_t fitted = std::min(n, nlist * size_t(std::max(cp.max_points_per_centroid, 1)));
    Tally tally = partition_->tally();
    tally.drift = measure_fit(*partition_, n, x);
    tally.drift.baseline = out_of_sample(tally.drift.baseline, fitted, nlist);
    partition_->commit(tally);
    return_freed_memory(n * codec->layout.d * sizeof(float));
}

} // namespace faiss_tq
