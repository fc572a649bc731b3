// IndexIVFTQ: FAISS's interface for scoring row-major codes.
#include <algorithm>

#include <faiss_tq/index/arguments.h>
#include <faiss_tq/index/partition/Partition.h>
#include <faiss_tq/scan/CodeScorer.h>
#include <faiss_tq/scan/StopRule.h>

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

// Scores each vector that only a guest leads to, once.
void scan_guests(
        const IndexIVFTQ& index,
        const float* x,
        faiss::ResultHandler& handler,
        const SearchParametersIVFTQ& params) {
    const Partition& partition = Partition::of(index);
    std::vector<idx_t> lists(params.nprobe), homes;
    std::vector<float> scores(params.nprobe);
    index.quantizer->search(
            1, x, idx_t(lists.size()), scores.data(), lists.data(), params.quantizer_params);
    std::sort(lists.begin(), lists.end());
    for (auto list = std::lower_bound(lists.begin(), lists.end(), 0); list != lists.end(); ++list) {
        const CodeList& guests = partition.own_lists()->guests.lists.at(size_t(*list));
        for (size_t offset = 0; offset < guests.size(); offset++) {
            const idx_t home = guests.id(offset);
            if (!std::binary_search(lists.begin(), lists.end(), Place::unpack(home).list_no)) {
                homes.push_back(home);
            }
        }
    }
    std::sort(homes.begin(), homes.end());
    homes.erase(std::unique(homes.begin(), homes.end()), homes.end());

    TQScanner scanner(partition, scan_context(*index.codec, index, &params), false, nullptr);
    scanner.set_query(x);
    for (const idx_t packed : homes) {
        const auto [list_no, offset] = Place::unpack(packed);
        if (scanner.list_no != idx_t(list_no)) {
            scanner.set_list(list_no, 0);
        }
        const idx_t id = index.invlists->get_single_id(list_no, offset);
        faiss::InvertedLists::ScopedCodes code(index.invlists, list_no, offset);
        scanner.scan_codes(1, code.get(), &id, handler);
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
        // The handler does not tell its k.
        const auto curve = partition_->calibration.curve(*partition_);
        const float effort = curve ? curve->efforts(target).by_level.back() : 1;
        scaled.nprobe = StopRule::tapered(effort, nlist).nprobe;
    }
    scaled.quantizer_params = given ? given->quantizer_params : nullptr;
    if (partition_->has_centroids() && codec->accepts(x)) {
        faiss::IndexIVF::search1(x, handler, &scaled);
        if (partition_->spill() > 1) {
            scan_guests(*this, x, handler, scaled);
        }
    }
}

} // namespace faiss_tq
