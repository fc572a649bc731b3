#include <faiss_tq/index/arguments.h>

#include <algorithm>
#include <string>

#include <faiss/impl/FaissException.h>

#include <faiss_tq/index/settings_table.h>
#include <faiss_tq/kernels/dispatch.h>

namespace faiss_tq {

namespace {

std::string metric_name(faiss::MetricType metric) {
    switch (int(metric)) {
        case 2:
            return "METRIC_L1";
        case 3:
            return "METRIC_Linf";
        case 4:
            return "METRIC_Lp";
        case 20:
            return "METRIC_Canberra";
        case 21:
            return "METRIC_BrayCurtis";
        case 22:
            return "METRIC_JensenShannon";
        case 23:
            return "METRIC_Jaccard";
        case 24:
            return "METRIC_NaNEuclidean";
        case 25:
            return "METRIC_GOWER";
        default:
            return std::to_string(int(metric));
    }
}

} // namespace

std::shared_ptr<const Codec> make_codec(
        faiss::idx_t d, int nbits, bool sign_refine, faiss::MetricType metric, uint64_t seed) {
    if (metric != faiss::METRIC_L2 && metric != faiss::METRIC_INNER_PRODUCT) {
        throw faiss::FaissException(
                "TQ does not support the metric " + metric_name(metric) +
                "; use METRIC_L2 or METRIC_INNER_PRODUCT");
    }
    return std::make_shared<Codec>(d, nbits, sign_refine, metric != faiss::METRIC_L2, seed);
}

faiss::MetricType metric_of(const Codec& codec) {
    return codec.inner_product ? faiss::METRIC_INNER_PRODUCT : faiss::METRIC_L2;
}

void check_unchanged(const faiss::Index& index, const Codec& codec) {
    if (size_t(index.d) != codec.layout.d || index.metric_type != metric_of(codec)) {
        throw faiss::FaissException(
                "d and metric_type of a TQ index are fixed when it is made, as its codes depend on "
                "them; set them back, and pass the metric to the factory or the constructor");
    }
}

ScanContext scan_context(
        const Codec& codec, const ScanSettings& own, const faiss::SearchParameters* params) {
    const auto* given = dynamic_cast<const SearchParametersIVFTQ*>(params);
    const ScanSettings settings = given ? *given : own;
    settings.check();
    return {codec, active_kernel(), settings};
}

double target_of(const IVFSettings& own, const faiss::SearchParameters* params) {
    const auto* given = dynamic_cast<const SearchParametersIVFTQ*>(params);
    return checked_target(
            given && given->recall_target ? *given->recall_target : own.recall_target);
}

size_t checked_count(faiss::idx_t n) {
    if (n < 0) {
        throw faiss::FaissException("the number of vectors is negative: " + std::to_string(n));
    }
    return size_t(n);
}

size_t checked_k(faiss::idx_t k) {
    if (k < 1) {
        throw faiss::FaissException("k is " + std::to_string(k) + "; it must be at least 1");
    }
    return size_t(k);
}

size_t batch_rows(const Codec& codec) {
    return std::clamp<size_t>((size_t(1) << 21) / codec.layout.padded_d, 256, 16384);
}

} // namespace faiss_tq
