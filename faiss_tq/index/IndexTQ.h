#pragma once

#include <functional>
#include <memory>

#include <faiss/Index.h>

#include <faiss_tq/codec/Codec.h>
#include <faiss_tq/index/CommonMean.h>
#include <faiss_tq/index/IndexLock.h>
#include <faiss_tq/index/TQSettings.h>
#include <faiss_tq/scan/Results.h>
#include <faiss_tq/scan/ScanContext.h>
#include <faiss_tq/store/CodeList.h>

namespace faiss_tq {

/** Flat TurboQuant: every vector is encoded from the origin, and every search scans them all.
 *
 * It needs no training. As in FAISS's flat indexes, an id is a position, so removal shifts ids.
 * Any thread may search while another adds, removes or saves. A call that throws changes nothing.
 */
struct IndexTQ : faiss::Index, TQSettings {
    IndexTQ(faiss::idx_t d,
            int nbits = 4,
            bool sign_refine = true,
            faiss::MetricType metric = faiss::METRIC_L2,
            uint64_t seed = kDefaultSeed);
    explicit IndexTQ(std::shared_ptr<const Codec> codec);

    const std::shared_ptr<const Codec> codec;

    /// Only checks the vectors.
    void train(faiss::idx_t n, const float* x) override;
    void add(faiss::idx_t n, const float* x) override;
    void reset() override;
    size_t remove_ids(const faiss::IDSelector& sel) override;

    void search(
            faiss::idx_t n,
            const float* x,
            faiss::idx_t k,
            float* distances,
            faiss::idx_t* labels,
            const faiss::SearchParameters* params = nullptr) const override;
    void range_search(
            faiss::idx_t n,
            const float* x,
            float radius,
            faiss::RangeSearchResult* result,
            const faiss::SearchParameters* params = nullptr) const override;
    faiss::DistanceComputer* get_distance_computer() const override;
    void reconstruct(faiss::idx_t key, float* recons) const override;
    void reconstruct_n(faiss::idx_t i0, faiss::idx_t ni, float* recons) const override;
    /// Vector i becomes what vector perm[i] was, as in faiss::IndexFlatCodes.
    void permute_entries(const faiss::idx_t* perm);

    size_t sa_code_size() const override;
    void sa_encode(faiss::idx_t n, const float* x, uint8_t* bytes) const override;
    void sa_decode(faiss::idx_t n, const uint8_t* bytes, float* x) const override;
    /// Ignores `xids`, which IndexIDMap passes down and keeps itself.
    void add_sa_codes(faiss::idx_t n, const uint8_t* bytes, const faiss::idx_t* xids) override;
    void check_compatible_for_merge(const faiss::Index& other) const override;
    void merge_from(faiss::Index& other, faiss::idx_t add_id = 0) override;

    // Not part of the stable interface: the file format reads and writes these.
    CodeList codes;
    mutable IndexLock lock;

 private:
    /// Appends n codes, a batch at a time; fill(first, count, out) writes a batch's codes.
    void append(size_t n, const std::function<void(size_t, size_t, uint8_t*)>& fill);
    void scan(
            const ScanContext& context,
            size_t n,
            const float* x,
            size_t k,
            float limit,
            const faiss::SearchParameters* params,
            const std::function<void(size_t, const std::vector<Hit>&)>& emit) const;

    CommonMean common_mean_;
};

} // namespace faiss_tq
