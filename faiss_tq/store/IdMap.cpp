#include <faiss_tq/store/IdMap.h>

#include <algorithm>
#include <stdexcept>
#include <utility>

#include <faiss_tq/kernels/cache_line.h>

namespace faiss_tq {

namespace {

constexpr uint32_t kUnlinked = kNone - 1;

} // namespace

IdMap::IdMap(Records ids, size_t count, std::vector<uint32_t> latest)
    : ids_(std::move(ids)),
      size_(count),
      end_(count),
      reusable_from_(ids_.borrowed()),
      used_((count + 63) / 64, ~uint64_t(0)),
      latest_(std::move(latest)) {
    if (count % 64 != 0) {
        used_.back() >>= 64 - count % 64;
    }
    std::sort(latest_.begin(), latest_.end());
}

IdMap::Table::Table(size_t slots) {
    while (size_t(2) << bits < slots) {
        bits++;
    }
    heads.assign(size_t(1) << bits, kNone);
    next.reserve(2 * heads.size());
}

void IdMap::Table::link(int64_t id, uint32_t slot) {
    next[slot] = std::exchange(heads[bucket(id)], slot);
    lowest = std::min(lowest, id);
    highest = std::max(highest, id);
}

const IdMap::Table& IdMap::table() const {
    std::call_once(*built_, [&] {
        Table table(end_);
        table.next.resize(end_, kUnlinked);
        for (uint32_t slot = 0; slot < end_; slot++) {
            if (has(slot) && !std::binary_search(latest_.begin(), latest_.end(), slot)) {
                table.link((*this)[slot], slot);
            }
        }
        for (const uint32_t slot : latest_) {
            if (has(slot) && table.next[slot] == kUnlinked) {
                table.link((*this)[slot], slot);
            }
        }
        table_ = std::move(table);
    });
    return table_;
}

uint32_t IdMap::find(int64_t id) const {
    uint32_t found = kNone;
    find(id, [&](uint32_t slot) { return found = slot, false; });
    return found;
}

// A group of ids goes down its chains a link at a time, fetching, and is then looked up.
void IdMap::find_all(const std::vector<int64_t>& ids, std::vector<Slot>& slots) const {
    constexpr size_t kGroup = 32;
    const Table& table = this->table();
    for (size_t first = 0; first < ids.size(); first += kGroup) {
        const size_t count = std::min(kGroup, ids.size() - first);
        uint32_t links[kGroup];
        for (size_t i = 0; i < count; i++) {
            links[i] = table.heads[table.bucket(ids[first + i])];
        }
        for (size_t open = count; open > 0;) {
            open = size_t(std::remove(links, links + open, kNone) - links);
            for (size_t i = 0; i < open; i++) {
                prefetch(address(links[i]));
                links[i] = table.next[links[i]];
            }
        }
        for (size_t i = first; i < first + count; i++) {
            find(ids[i], [&](uint32_t slot) { return slots.push_back(slot), true; });
        }
    }
}

void IdMap::reserve(size_t more) {
    const size_t most = end_ + more;
    if (most >= kUnlinked) {
        throw std::length_error("an index cannot hold 2^32 vectors; shard it");
    }
    if (most > 2 * table().heads.size()) {
        // Each chain goes over from its far end, so an id's slots keep their order.
        Table grown(most);
        grown.next.resize(end_, kUnlinked);
        std::vector<uint32_t> chain;
        for (uint32_t slot : table_.heads) {
            for (chain.clear(); slot != kNone; slot = table_.next[slot]) {
                chain.push_back(slot);
            }
            std::for_each(chain.rbegin(), chain.rend(), [&](uint32_t each) {
                grown.link((*this)[each], each);
            });
        }
        table_ = std::move(grown);
    }
    used_.resize(std::max(used_.size(), (most + 63) / 64));
    ids_.reserve(most);
}

uint32_t IdMap::add(int64_t id) {
    uint32_t slot = first_free_;
    if (slot == kNone) {
        slot = uint32_t(end_++);
        table_.next.push_back(kUnlinked);
    } else {
        first_free_ = uint32_t((*this)[slot]);
    }
    store(ids_.writable(slot), id);
    used_[slot / 64] |= uint64_t(1) << slot % 64;
    table_.link(id, slot);
    size_++;
    return slot;
}

void IdMap::prefer(uint32_t slot) {
    const size_t bucket = table().bucket((*this)[slot]);
    uint32_t* link = &table_.heads[bucket];
    while (*link != slot) {
        link = &table_.next[*link];
    }
    *link = table_.next[slot];
    table_.link((*this)[slot], slot);
}

// A chain is walked once for all of its slots that go, however often one id repeats.
void IdMap::remove(const std::vector<Slot>& slots) {
    for (const Slot slot : slots) {
        used_[slot / 64] &= ~(uint64_t(1) << slot % 64);
    }
    for (const Slot slot : slots) {
        uint32_t* link = &table_.heads[table_.bucket((*this)[slot])];
        for (const bool linked = table_.next[slot] != kUnlinked; linked && *link != kNone;) {
            if (has(*link)) {
                link = &table_.next[*link];
            } else {
                *link = std::exchange(table_.next[*link], kUnlinked);
            }
        }
        if (slot >= reusable_from_) {
            store(ids_.writable(slot), int64_t(std::exchange(first_free_, uint32_t(slot))));
        }
    }
    size_ -= slots.size();
}

IdMap IdMap::with_gaps_closed(const std::vector<int64_t>& gaps) const {
    Records ids(sizeof(int64_t));
    ids.reserve(end_);
    for (size_t slot = 0; slot < end_; slot++) {
        const int64_t id = (*this)[slot];
        const auto below = std::lower_bound(gaps.begin(), gaps.end(), id) - gaps.begin();
        store(ids.writable(slot), has(slot) ? id - below : id);
    }
    IdMap closed(std::move(ids), end_);
    closed.size_ = size_;
    closed.used_ = used_;
    closed.first_free_ = first_free_;
    closed.reusable_from_ = reusable_from_;
    closed.reserve(0);
    return closed;
}

} // namespace faiss_tq
