#pragma once

#include <unordered_map>

#include <faiss_tq/index/partition/Partition.h>

namespace faiss_tq {

/// The vectors of an add, by id. It gives a refresh those that are still in hand, over whatever
/// else the index can reach: a refine index gets them only after its base index has.
class AddedRows final : public VectorSource {
 public:
    /// The rows have the ids in `xids`, or if that is null, those from `first_id` on.
    AddedRows(
            const Partition& partition,
            size_t n,
            const float* x,
            const faiss::idx_t* xids,
            faiss::idx_t first_id);

    /// Whether the ids name these rows and no other entry. It reads every id in the index.
    bool unambiguous() const;

    bool has(faiss::idx_t id) const override;
    void fetch(faiss::idx_t n, const faiss::idx_t* ids, float* out) const override;

 private:
    bool is_member(faiss::idx_t id) const;
    /// n_ if the id is not one of these.
    size_t row_of(faiss::idx_t id) const;

    const IndexIVFTQ& index_;
    const VectorSource* const others_;
    size_t n_;
    const float* x_;
    bool sequential_;
    faiss::idx_t first_id_;
    std::unordered_map<faiss::idx_t, size_t> rows_;
};

} // namespace faiss_tq
