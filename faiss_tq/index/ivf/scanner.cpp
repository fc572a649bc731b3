// IndexIVFTQ: FAISS's interface for scoring row-major codes.
#include <faiss_tq/index/arguments.h>
#include <faiss_tq/index/partition/Partition.h>
#include <faiss_tq/scan/CodeScorer.h>

namespace faiss_tq {

using faiss::idx_t;

namespace {

// The base class's scan_codes applies the selector, makes the labels and keeps the statistics.
struct TQScanner final : faiss::InvertedListScanner {
    const Partition& partition;
    CodeScorer scorer;

    TQScanner(
            const Partition& scanned,
            const ScanContext& context,
            bool pairs,
            const faiss::IDSelector* selector)
        : faiss::InvertedListScanner(pairs, selector), partition(scanned), scorer(context) {
        keep_max = context.codec.inner_product;
        code_size = partition.index.code_size;
    }
    void set_query(const float* x) override {
        scorer.set_query(x);
        if (list_no >= 0) {
            set_list(list_no, 0);
        }
    }
    // The coarse distance is in the quantizer's own metric, and often just zero, so it is not used.
    void set_list(idx_t list, float /*coarse_dis*/) override {
        partition.check_lists(1, &list, 0);
        list_no = list;
        scorer.set_anchor(partition.anchor(*partition.centroids_of(1, &list), size_t(list)));
    }
    float distance_to_code(const uint8_t* code) const override {
        return scorer.score(code);
    }
};

} // namespace

faiss::InvertedListScanner* IndexIVFTQ::get_InvertedListScanner(
        bool store_pairs,
        const faiss::IDSelector* sel,
        const faiss::SearchParametersIVF* params) const {
    partition_->check_usable();
    if (!partition_->has_centroids()) {
        throw faiss::FaissException(
                "this adaptive index has no lists to scan yet; call train or add");
    }
    return new TQScanner(*partition_, scan_context(*codec, *this, params), store_pairs, sel);
}

void IndexIVFTQ::search1(
        const float* x, faiss::ResultHandler& handler, faiss::SearchParameters* params) const {
    const IndexLock::Reading reading(partition_->lock);
    partition_->check_usable();
    const auto* given = dynamic_cast<const faiss::SearchParametersIVF*>(params);
    if (params != nullptr && given == nullptr) {
        throw faiss::FaissException("an IndexIVFTQ takes SearchParametersIVF or its subclasses");
    }
    // The base class reads nprobe as a count of lists, which on an adaptive index it is not.
    SearchParametersIVFTQ scaled;
    static_cast<ScanSettings&>(scaled) = scan_context(*codec, *this, params).settings;
    scaled.nprobe = partition_->lists_to_probe(given ? given->nprobe : nprobe);
    scaled.quantizer_params = given ? given->quantizer_params : nullptr;
    if (partition_->has_centroids() && codec->accepts(x)) {
        faiss::IndexIVF::search1(x, handler, &scaled);
    }
}

} // namespace faiss_tq
