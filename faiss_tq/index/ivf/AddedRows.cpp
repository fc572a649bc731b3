#include <faiss_tq/index/ivf/AddedRows.h>

#include <algorithm>

namespace faiss_tq {

using faiss::idx_t;

AddedRows::AddedRows(
        const Partition& partition, size_t n, const float* x, const idx_t* xids, idx_t first_id)
    : index_(partition.index),
      others_(partition.exact_source.get()),
      n_(n),
      x_(x),
      sequential_(xids == nullptr),
      first_id_(first_id) {
    for (size_t row = 0; !sequential_ && row < n; row++) {
        rows_[xids[row]] = row;
    }
}

size_t AddedRows::row_of(idx_t id) const {
    if (sequential_) {
        return std::min(size_t(id) - size_t(first_id_), n_);
    }
    const auto found = rows_.find(id);
    return found == rows_.end() ? n_ : found->second;
}

bool AddedRows::unambiguous() const {
    std::vector<size_t> entries(n_ + 1);
    Partition::of(index_).for_each_entry([&](Slot, idx_t id) { entries[row_of(id)]++; });
    return size_t(std::count(entries.begin(), entries.end() - 1, 1)) == n_;
}

bool AddedRows::is_member(idx_t id) const {
    return row_of(id) < n_;
}

bool AddedRows::has(idx_t id) const {
    return is_member(id) || (others_ && others_->has(id));
}

void AddedRows::fetch(idx_t n, const idx_t* ids, float* out) const {
    const auto d = size_t(index_.d);
    for (idx_t i = 0, next = 0; i < n; i = next) {
        while (next < n && !is_member(ids[next])) {
            next++;
        }
        if (next > i) {
            others_->fetch(next - i, ids + i, out + size_t(i) * d);
        } else {
            std::copy_n(x_ + row_of(ids[i]) * d, d, out + size_t(next++) * d);
        }
    }
}

} // namespace faiss_tq
