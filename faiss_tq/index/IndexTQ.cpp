#include <faiss_tq/index/IndexTQ.h>

#include <algorithm>
#include <string>
#include <utility>

#include <faiss/impl/DistanceComputer.h>
#include <faiss/impl/FaissException.h>
#include <faiss/impl/IDSelector.h>

#include <faiss_tq/index/QueryBatch.h>
#include <faiss_tq/index/arguments.h>
#include <faiss_tq/scan/CodeScorer.h>

namespace faiss_tq {

using faiss::idx_t;

namespace {

size_t checked_position(const IndexTQ& index, idx_t id) {
    if (id < 0 || size_t(id) >= index.codes.size()) {
        throw faiss::FaissException(
                "id " + std::to_string(id) + " is not in this index of " +
                std::to_string(index.codes.size()) + " vectors");
    }
    return size_t(id);
}

struct FlatCorpus final : Corpus {
    const IndexTQ& index;
    const faiss::IDSelector* sel;

    FlatCorpus(const IndexTQ& index_in, const faiss::IDSelector* sel_in)
        : index(index_in), sel(sel_in) {
        filtered = sel != nullptr;
    }
    const CodeList& open(size_t) override {
        return index.codes;
    }
    const CodeList* peek(size_t) const override {
        return &index.codes;
    }
    Anchor anchor(size_t) const override {
        return {index.codec->origin(), nullptr, index.codec->origin()};
    }
    bool admits(int64_t id) const override {
        return sel->is_member(id);
    }
};

// FAISS calls this inside OpenMP regions, where an exception would abort. So the settings are not
// checked here, and an id that is gone scores worse than any result.
struct FlatDistanceComputer final : faiss::DistanceComputer {
    const IndexTQ& index;
    const ScanContext context;
    CodeScorer scorer;

    FlatDistanceComputer(const IndexTQ& index_in, const ScanContext& context_in)
        : index(index_in), context(context_in) {}

    void set_query(const float* x) override {
        scorer.set_query(context, x);
    }
    float operator()(idx_t id) override {
        const IndexLock::Reading reading(index.lock);
        if (size_t(id) >= index.codes.size()) {
            return context.flip(Results::kNoLimit);
        }
        return context.flip(
                scorer.cost(index.codes.page(size_t(id) / kPageRows).view(size_t(id) % kPageRows)));
    }
    float symmetric_dis(idx_t i, idx_t j) override {
        const size_t padded_d = index.codec->layout.padded_d;
        std::vector<float> both(2 * padded_d, 0.0f);
        index.reconstruct(i, &both[0]);
        index.reconstruct(j, &both[padded_d]);
        return context.flip(context.exact_cost(&both[0], &both[padded_d]));
    }
};

} // namespace

IndexTQ::IndexTQ(idx_t dim, int nbits, bool sign_refine, faiss::MetricType metric, uint64_t seed)
    : IndexTQ(make_codec(dim, nbits, sign_refine, metric, seed)) {}

IndexTQ::IndexTQ(std::shared_ptr<const Codec> codec_in)
    : faiss::Index(idx_t(codec_in->layout.d), metric_of(*codec_in)),
      codec(std::move(codec_in)),
      codes(std::make_shared<PagePool>(codec->layout)) {}

void IndexTQ::train(idx_t n, const float* x) {
    check_unchanged(*this, *codec);
    codec->check_vectors(checked_count(n), x);
}

void IndexTQ::append(size_t n, const std::function<void(size_t, size_t, uint8_t*)>& fill) {
    const size_t before = codes.size(), code_size = sa_code_size(), step = batch_rows(*codec);
    std::vector<uint8_t> batch(std::min(n, step) * code_size);
    try {
        for (size_t first = 0; first < n; first += step) {
            if (first > 0) {
                faiss::InterruptCallback::check();
            }
            const size_t count = std::min(step, n - first);
            fill(first, count, batch.data());
            const IndexLock::Committing committing(lock);
            codes.reserve(codes.size() + count);
            for (size_t i = 0; i < count; i++) {
                codes.append(idx_t(codes.size()), &batch[i * code_size]);
            }
            ntotal = idx_t(codes.size());
        }
    } catch (...) {
        const IndexLock::Committing committing(lock);
        if (codes.size() != before) {
            codes.resize(before);
        }
        ntotal = idx_t(before);
        throw;
    }
}

void IndexTQ::add(idx_t n, const float* x) {
    train(n, x);
    common_mean_.observe(size_t(n), codec->layout.d, x);
    const IndexLock::Writing writing(lock);
    append(size_t(n), [&](size_t first, size_t count, uint8_t* out) {
        sa_encode(idx_t(count), x + first * codec->layout.d, out);
    });
}

void IndexTQ::add_sa_codes(idx_t n, const uint8_t* bytes, const idx_t* /*xids*/) {
    const size_t code_size = sa_code_size();
    codec->check_codes(checked_count(n), bytes, code_size);
    const IndexLock::Writing writing(lock);
    append(size_t(n), [&](size_t first, size_t count, uint8_t* out) {
        std::copy_n(bytes + first * code_size, count * code_size, out);
    });
}

void IndexTQ::reset() {
    CodeList empty(std::make_shared<PagePool>(codec->layout));
    const IndexLock::Writing writing(lock);
    const IndexLock::Committing committing(lock);
    std::swap(codes, empty);
    ntotal = 0;
}

size_t IndexTQ::remove_ids(const faiss::IDSelector& sel) {
    const IndexLock::Writing writing(lock);
    std::vector<bool> removed(codes.size());
    for (size_t i = 0; i < removed.size(); i++) {
        removed[i] = sel.is_member(idx_t(i));
    }
    size_t kept = size_t(std::find(removed.begin(), removed.end(), true) - removed.begin());
    if (kept == removed.size()) {
        return 0;
    }
    std::vector<uint8_t> code(sa_code_size());
    const IndexLock::Committing committing(lock);
    for (size_t i = kept; i < removed.size(); i++) {
        if (!removed[i]) {
            codes.get(i, code.data());
            codes.set(kept, idx_t(kept), code.data());
            kept++;
        }
    }
    codes.resize(kept);
    ntotal = idx_t(kept);
    return removed.size() - kept;
}

void IndexTQ::scan(
        const ScanContext& context,
        size_t n,
        const float* x,
        size_t k,
        float limit,
        const faiss::SearchParameters* params,
        const std::function<void(size_t, const std::vector<Hit>&)>& emit) const {
    check_unchanged(*this, *codec);
    search_in_waves(
            lock, *codec, n, [&] { return QueryLoad{k, 1, codes.size()}; },
            [&](size_t first, size_t count) {
                const auto batch = QueryBatch::load(*codec, count, x + first * codec->layout.d);
                constexpr idx_t kOnlyList = 0;
                for (size_t i = 0; i < count; i++) {
                    batch->rankings[i].assign(batch->accepted[i], &kOnlyList, nullptr);
                    batch->results[i].reset(k, limit);
                }
                FlatCorpus corpus(*this, params ? params->sel : nullptr);
                batch->scan.begin(
                        context, corpus, count, batch->rotated.data(), batch->results.data());
                batch->scan.run(batch->rankings.data(), StopRule(1));
                for (size_t i = 0; i < count; i++) {
                    emit(first + i, batch->results[i].sorted());
                }
            });
}

void IndexTQ::search(
        idx_t n,
        const float* x,
        idx_t k_in,
        float* distances,
        idx_t* labels,
        const faiss::SearchParameters* params) const {
    const ScanContext context = scan_context(*codec, *this, params);
    const size_t k = checked_k(k_in);
    scan(context, checked_count(n), x, k, Results::kNoLimit, params,
         [&](size_t i, const std::vector<Hit>& hits) {
             write_knn(context, hits, k, distances + i * k, labels + i * k);
         });
}

void IndexTQ::range_search(
        idx_t n,
        const float* x,
        float radius,
        faiss::RangeSearchResult* result,
        const faiss::SearchParameters* params) const {
    const ScanContext context = range_context(scan_context(*codec, *this, params));
    std::vector<std::vector<Hit>> found(checked_count(n));
    scan(context, found.size(), x, Results::kAll, range_limit(context, radius), params,
         [&](size_t i, const std::vector<Hit>& hits) { found[i] = hits; });
    write_ranges(context, found, *result);
}

faiss::DistanceComputer* IndexTQ::get_distance_computer() const {
    const IndexLock::Reading reading(lock);
    ScanSettings settings;
    settings.estimator = estimator == ESTIMATOR_PLAIN ? ESTIMATOR_PLAIN : ESTIMATOR_CENTRED;
    return new FlatDistanceComputer(*this, scan_context(*codec, settings, nullptr));
}

void IndexTQ::reconstruct(idx_t key, float* recons) const {
    check_unchanged(*this, *codec);
    std::vector<uint8_t> code(sa_code_size());
    const IndexLock::Reading reading(lock);
    codes.get(checked_position(*this, key), code.data());
    codec->reconstruct(code.data(), codec->origin(), recons);
}

// The base class's would throw inside an OpenMP region, and so abort.
void IndexTQ::reconstruct_n(idx_t i0, idx_t ni, float* recons) const {
    check_unchanged(*this, *codec);
    const IndexLock::Reading reading(lock);
    const auto size = idx_t(codes.size());
    if (ni != 0 && (i0 < 0 || ni < 0 || ni > size - i0)) {
        throw faiss::FaissException(
                "cannot reconstruct " + std::to_string(ni) + " ids from " + std::to_string(i0) +
                " on; ntotal is " + std::to_string(size));
    }
    parallel_slices(size_t(ni), 256, [&](size_t first, size_t count) {
        std::vector<uint8_t> code(sa_code_size());
        for (size_t i = first; i < first + count; i++) {
            codes.get(size_t(i0) + i, code.data());
            codec->reconstruct(code.data(), codec->origin(), recons + i * codec->layout.d);
        }
    });
}

void IndexTQ::permute_entries(const idx_t* perm) {
    const IndexLock::Writing writing(lock);
    CodeList permuted(std::make_shared<PagePool>(codec->layout));
    permuted.reserve(codes.size());
    std::vector<bool> taken(codes.size(), false);
    std::vector<uint8_t> code(sa_code_size());
    for (size_t i = 0; i < taken.size(); i++) {
        const size_t from = checked_position(*this, perm[i]);
        if (taken[from]) {
            throw faiss::FaissException("the permutation repeats id " + std::to_string(from));
        }
        taken[from] = true;
        codes.get(from, code.data());
        permuted.append(idx_t(i), code.data());
    }
    const IndexLock::Committing committing(lock);
    std::swap(codes, permuted);
}

size_t IndexTQ::sa_code_size() const {
    return codec->layout.code_size;
}

void IndexTQ::sa_encode(idx_t n, const float* x, uint8_t* bytes) const {
    const CodeLayout& layout = codec->layout;
    check_unchanged(*this, *codec);
    codec->check_vectors(checked_count(n), x);
    parallel_slices(size_t(n), 256, [&](size_t first, size_t count) {
        std::vector<float> rotated(layout.padded_d);
        for (size_t i = first; i < first + count; i++) {
            codec->rotate(x + i * layout.d, rotated.data());
            codec->encode(
                    rotated.data(), codec->origin(), scaling_of(*this),
                    bytes + i * layout.code_size);
        }
    });
}

void IndexTQ::sa_decode(idx_t n, const uint8_t* bytes, float* x) const {
    const CodeLayout& layout = codec->layout;
    check_unchanged(*this, *codec);
    codec->check_codes(checked_count(n), bytes, layout.code_size);
    parallel_slices(size_t(n), 256, [&](size_t first, size_t count) {
        for (size_t i = first; i < first + count; i++) {
            codec->reconstruct(bytes + i * layout.code_size, codec->origin(), x + i * layout.d);
        }
    });
}

void IndexTQ::check_compatible_for_merge(const faiss::Index& other) const {
    const auto* flat = dynamic_cast<const IndexTQ*>(&other);
    if (flat == nullptr || flat == this) {
        throw faiss::FaissException("an IndexTQ merges only with another IndexTQ");
    }
    codec->check_same(*flat->codec);
}

void IndexTQ::merge_from(faiss::Index& other_index, idx_t add_id) {
    check_compatible_for_merge(other_index);
    if (add_id != 0) {
        throw faiss::FaissException("add_id must be 0: the ids of an IndexTQ are positions");
    }
    auto& other = static_cast<IndexTQ&>(other_index);
    // In address order, so that two opposite merges cannot wait for each other.
    const IndexLock::Writing lower(std::min(this, &other)->lock),
            upper(std::max(this, &other)->lock);
    append(other.codes.size(), [&](size_t first, size_t count, uint8_t* out) {
        for (size_t i = 0; i < count; i++) {
            other.codes.get(first + i, out + i * sa_code_size());
        }
    });
    const IndexLock::Committing committing(other.lock);
    other.codes.resize(0);
    other.ntotal = 0;
}

} // namespace faiss_tq
