// IndexIVFTQ: FAISS's interface for scoring row-major codes.
#include <algorithm>

#include <faiss_tq/index/arguments.h>
#include <faiss_tq/index/partition/Partition.h>
#include <faiss_tq/scan/CodeScorer.h>

namespace faiss_tq {

using faiss::idx_t;

namespace {

// The base class's scan_codes applies the selector, makes the labels and keeps the statistics.
struct TQScanner final : faiss::InvertedListScanner {
    const Partition& partition;
    const ScanContext context;
    CodeScorer scorer;

    TQScanner(
            const Partition& scanned,
            const ScanContext& context_in,
            bool pairs,
            const faiss::IDSelector* selector)
        : faiss::InvertedListScanner(pairs, selector), partition(scanned), context(context_in) {
        keep_max = context.codec.inner_product;
        code_size = partition.index.code_size;
    }
    void set_query(const float* x) override {
        scorer.set_query(context, x);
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
        return context.flip(scorer.cost(code));
    }
};

// Scores each vector that only a further posting leads to, once.
void scan_spilled(
        const IndexIVFTQ& index,
        const float* x,
        faiss::ResultHandler& handler,
        const SearchParametersIVFTQ& params) {
    const Partition& partition = Partition::of(index);
    std::vector<idx_t> lists(params.nprobe);
    std::vector<float> scores(params.nprobe);
    index.quantizer->search(
            1, x, idx_t(lists.size()), scores.data(), lists.data(), params.quantizer_params);
    std::sort(lists.begin(), lists.end());
    const RowStore& rows = *partition.rows();
    std::vector<std::pair<uint32_t, Slot>> away; // by home
    for (auto list = std::lower_bound(lists.begin(), lists.end(), 0); list != lists.end(); ++list) {
        for (const Slot slot : rows.slots_in(size_t(*list), false)) {
            if (!std::binary_search(lists.begin(), lists.end(), rows.list_of(slot, 0))) {
                away.emplace_back(rows.list_of(slot, 0), slot);
            }
        }
    }
    std::sort(away.begin(), away.end());
    away.erase(std::unique(away.begin(), away.end()), away.end());

    TQScanner scanner(partition, scan_context(*index.codec, index, &params), false, nullptr);
    scanner.set_query(x);
    std::vector<uint8_t> code(index.code_size);
    for (const auto& [home, slot] : away) {
        if (scanner.list_no != idx_t(home)) {
            scanner.set_list(home, 0);
        }
        const idx_t id = rows.ids()[slot];
        rows.get_code(slot, code.data());
        scanner.scan_codes(1, code.data(), &id, handler);
    }
}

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
    if (const double target = target_of(*this, params); target > 0) {
        // The handler tells neither its k nor its results, so this is twice what the stop rule
        // visits on average for the largest k that is measured.
        const auto curve = partition_->calibration.curve(*partition_);
        const double each = partition_->spill() * double(ntotal) / double(nlist) + kListPrice;
        const double lists = curve ? 2 * curve->efforts(target).by_level.back().work / each : 1;
        scaled.nprobe = size_t(std::clamp(std::ceil(lists), 1.0, double(nlist)));
    }
    scaled.quantizer_params = given ? given->quantizer_params : nullptr;
    if (partition_->has_centroids() && codec->accepts(x)) {
        faiss::IndexIVF::search1(x, handler, &scaled);
        if (partition_->rows() && partition_->rows()->width() > 1) {
            scan_spilled(*this, x, handler, scaled);
        }
    }
}

} // namespace faiss_tq
