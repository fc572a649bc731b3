#pragma once

#include <cstdint>
#include <memory>
#include <mutex>
#include <vector>

#include <faiss_tq/kernels/scattered.h>
#include <faiss_tq/store/Place.h>
#include <faiss_tq/store/Records.h>

namespace faiss_tq {

/** Hands out slots, and maps them to ids and back. An id is any 64-bit number, and may have any
 * number of slots.
 *
 * The way back is a hash table whose chains run through the slots, and takes 6 to 8 bytes each.
 * Over borrowed ids it is built on first use, which readers may share.
 */
class IdMap {
 public:
    IdMap() : IdMap(Records(sizeof(int64_t)), 0) {}
    /// Starts with `count` slots. Of an id's several, `latest` has the one to be found first.
    IdMap(Records ids, size_t count, std::vector<uint32_t> latest = {});

    /// The count of slots in use. All of them lie below `end`.
    size_t size() const {
        return size_;
    }
    size_t end() const {
        return end_;
    }
    /// A bit for each slot, which is set if it is in use.
    const std::vector<uint64_t>& used() const {
        return used_;
    }
    bool has(size_t slot) const {
        return slot < end_ && used_[slot / 64] >> slot % 64 & 1;
    }

    const uint8_t* address(size_t slot) const {
        return ids_[slot];
    }
    int64_t operator[](size_t slot) const {
        return load<int64_t>(ids_[slot]);
    }

    /// Calls take(slot) for each slot of an id, the latest first, while that returns true.
    template <class Take>
    void find(int64_t id, const Take& take) const {
        const Table& table = this->table();
        for (uint32_t slot = table.heads[table.bucket(id)];
             slot != kNone && ((*this)[slot] != id || take(slot)); slot = table.next[slot]) {
        }
    }
    /// Appends the slots of each of some ids. Their chains come from memory side by side.
    void find_all(const std::vector<int64_t>& ids, std::vector<Slot>& slots) const;
    /// Its latest slot, or kNone.
    uint32_t find(int64_t id) const;

    /// No id lies outside these two, which removals do not bring closer.
    int64_t lowest() const {
        return table().lowest;
    }
    int64_t highest() const {
        return table().highest;
    }

    /// After this, `remove` does not throw, nor do so many calls of `add`.
    void reserve(size_t more);
    /// It reuses a slot that is free, unless that is borrowed.
    uint32_t add(int64_t id);
    /// Makes a slot that is in use the latest of its id.
    void prefer(uint32_t slot);
    /// Takes distinct slots that are in use.
    void remove(const std::vector<Slot>& slots);

    /// Lowers each id by the number of `gaps`, which ascend, that lie below it. Ids are distinct.
    IdMap with_gaps_closed(const std::vector<int64_t>& gaps) const;

 private:
    struct Table {
        int bits = 4;
        std::vector<uint32_t> heads, next;
        int64_t lowest = INT64_MAX, highest = INT64_MIN;

        explicit Table(size_t slots = 0);
        /// Consecutive ids get consecutive buckets, so a run of them is looked up in order.
        size_t bucket(int64_t id) const {
            const uint64_t high = scattered(uint64_t(id) >> bits);
            return (uint64_t(id) + (high >> (64 - bits))) & (heads.size() - 1);
        }
        void link(int64_t id, uint32_t slot);
    };

    const Table& table() const;

    Records ids_;
    size_t size_, end_, reusable_from_;
    std::vector<uint64_t> used_;
    uint32_t first_free_ = kNone; ///< each free slot has the next in place of its id
    std::vector<uint32_t> latest_;
    mutable Table table_;
    std::unique_ptr<std::once_flag> built_ = std::make_unique<std::once_flag>();
};

} // namespace faiss_tq
