// IndexIVFTQ: between vectors and codes.
#include <algorithm>
#include <string>

#include <faiss/impl/FaissException.h>

#include <faiss_tq/index/arguments.h>
#include <faiss_tq/index/ivf/encode.h>
#include <faiss_tq/index/parallel.h>
#include <faiss_tq/index/partition/Partition.h>

namespace faiss_tq {

using faiss::idx_t;

namespace {

void write_codes(
        const Partition& partition,
        size_t n,
        const float* x,
        const idx_t* list_nos,
        uint8_t* out,
        bool include_listno) {
    const IndexIVFTQ& index = partition.index;
    index.codec->check_vectors(n, x);
    const size_t prefix = include_listno ? index.coarse_code_size() : 0,
                 step = batch_rows(*index.codec);
    for (size_t first = 0; first < n; first += step) {
        const Encoded rows = encode_codes(
                partition, std::min(step, n - first), x + first * size_t(index.d),
                list_nos ? list_nos + first : nullptr);
        for (size_t i = 0; i < rows.size(); i++, out += prefix + index.code_size) {
            if (include_listno) {
                index.encode_listno(std::max<idx_t>(rows.lists[i], 0), out);
            }
            std::copy_n(&rows.codes[i * index.code_size], index.code_size, out + prefix);
        }
    }
}

void read_codes(
        const Partition& partition,
        size_t n,
        const uint8_t* codes,
        size_t stride,
        const idx_t* list_nos,
        float* x) {
    const IndexIVFTQ& index = partition.index;
    partition.check_lists(n, list_nos, 0);
    index.codec->check_codes(n, codes, stride);
    const auto current = partition.centroids_of(n, list_nos);
    parallel_slices(n, 256, [&](size_t first, size_t count) {
        for (size_t i = first; i < first + count; i++) {
            index.codec->reconstruct(
                    codes + i * stride, partition.anchor(*current, size_t(list_nos[i])).point,
                    x + i * size_t(index.d));
        }
    });
}

void reconstruct_entry(const Partition& partition, Slot slot, float* x) {
    const idx_t list_no = partition.home_of(slot);
    partition.reconstruct(*partition.centroids_of(1, &list_no), slot, x);
}

} // namespace

void IndexIVFTQ::reconstruct(idx_t key, float* recons) const {
    const IndexLock::Reading reading(partition_->lock);
    partition_->check_usable();
    partition_->check_direct_map("direct map not initialized");
    reconstruct_entry(*partition_, partition_->slot_of(key), recons);
}

void IndexIVFTQ::reconstruct_from_offset(int64_t list_no, int64_t offset, float* recons) const {
    const IndexLock::Reading reading(partition_->lock);
    partition_->check_usable();
    partition_->check_lists(1, &list_no, 0);
    if (size_t(offset) >= invlists->list_size(size_t(list_no))) {
        throw faiss::FaissException(
                "list " + std::to_string(list_no) + " has no offset " + std::to_string(offset));
    }
    reconstruct_entry(
            *partition_, partition_->slot_at(Place::at(size_t(list_no), size_t(offset))), recons);
}

void IndexIVFTQ::reconstruct_n(idx_t i0, idx_t ni, float* recons) const {
    const IndexLock::Reading reading(partition_->lock);
    if (ni == 0) {
        return;
    }
    if (i0 < 0 || ni < 0 || ni > ntotal - i0) {
        throw faiss::FaissException(
                "cannot reconstruct " + std::to_string(ni) + " ids from " + std::to_string(i0) +
                " on; ntotal is " + std::to_string(ntotal));
    }
    partition_->check_usable();
    const auto current = partition_->all_centroids();
    const RowStore* rows = partition_->rows();
    for (idx_t id = i0; rows != nullptr && id < i0 + ni; id++) {
        if (const uint32_t slot = rows->ids().find(id); slot != kNone) {
            partition_->reconstruct(*current, slot, recons + (id - i0) * d);
        }
    }
    if (rows == nullptr) {
        partition_->for_each_entry([&](Slot slot, idx_t id) {
            if (id >= i0 && id - i0 < ni) {
                partition_->reconstruct(*current, slot, recons + (id - i0) * d);
            }
        });
    }
}

void IndexIVFTQ::encode_vectors(
        idx_t n, const float* x, const idx_t* list_nos, uint8_t* codes, bool include_listno) const {
    partition_->check_frozen("encode_vectors");
    const IndexLock::Reading reading(partition_->lock);
    partition_->check_usable();
    partition_->check_lists(checked_count(n), list_nos, -1);
    write_codes(*partition_, size_t(n), x, list_nos, codes, include_listno);
}

void IndexIVFTQ::sa_encode(idx_t n, const float* x, uint8_t* bytes) const {
    partition_->check_frozen("sa_encode");
    const IndexLock::Reading reading(partition_->lock);
    partition_->check_usable();
    write_codes(*partition_, checked_count(n), x, nullptr, bytes, true);
}

void IndexIVFTQ::decode_vectors(
        idx_t n, const uint8_t* codes, const idx_t* list_nos, float* x) const {
    partition_->check_frozen("decode_vectors");
    const IndexLock::Reading reading(partition_->lock);
    partition_->check_usable();
    read_codes(*partition_, checked_count(n), codes, code_size, list_nos, x);
}

void IndexIVFTQ::sa_decode(idx_t n, const uint8_t* bytes, float* x) const {
    partition_->check_frozen("sa_decode");
    const IndexLock::Reading reading(partition_->lock);
    partition_->check_usable();
    std::vector<idx_t> list_nos(checked_count(n));
    for (size_t i = 0; i < list_nos.size(); i++) {
        list_nos[i] = decode_listno(bytes + i * sa_code_size());
    }
    read_codes(
            *partition_, list_nos.size(), bytes + coarse_code_size(), sa_code_size(),
            list_nos.data(), x);
}

} // namespace faiss_tq
