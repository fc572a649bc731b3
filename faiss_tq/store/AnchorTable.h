#pragma once

#include <algorithm>
#include <new>
#include <utility>
#include <vector>

#include <faiss_tq/store/Anchor.h>
#include <faiss_tq/store/Place.h>
#include <faiss_tq/store/Records.h>

namespace faiss_tq {

/// Anchors by number. One never changes, and lives as long as a list or a row uses it. Its view and
/// its bytes lie together, so its number alone tells what to fetch.
class AnchorTable {
 public:
    explicit AnchorTable(size_t padded_d) : records_(round_up(kCacheLine + padded_d, kCacheLine)) {}

    /// Whether a number is in use.
    bool has(uint32_t number) const {
        return number < entries_.size() && (*this)[number].step >= 0;
    }
    /// All numbers lie below it.
    size_t size() const {
        return entries_.size();
    }

    const Anchor& operator[](uint32_t number) const {
        return *std::launder(reinterpret_cast<const Anchor*>(records_[number]));
    }
    void prefetch(uint32_t number) const {
        faiss_tq::prefetch(records_[number], records_.width());
    }
    const SharedPoint& origin(uint32_t number) const {
        return entries_[number].origin;
    }

    /// After this, so many calls of `add` do not throw.
    void reserve(size_t more) {
        if (entries_.size() + more > entries_.capacity()) {
            const size_t room = entries_.size() + entries_.size() / 2 + more;
            records_.reserve(room);
            for (uint32_t number = 0; number < entries_.size(); number++) {
                write(number, (*this)[number]);
            }
            free_.reserve(room);
            entries_.reserve(room);
        }
    }

    /// The anchor starts with one user.
    uint32_t add(const OwnedAnchor& anchor) {
        if (free_.empty()) {
            reserve(1);
            free_.push_back(uint32_t(entries_.size()));
            entries_.emplace_back();
        }
        const uint32_t number = free_.back();
        free_.pop_back();
        entries_[number] = {anchor.point, anchor.origin, 1};
        std::copy(anchor.bytes.begin(), anchor.bytes.end(), records_.writable(number) + kCacheLine);
        write(number, anchor.view());
        return number;
    }
    void use(uint32_t number) noexcept {
        entries_[number].users++;
    }
    /// kNone is let be.
    void release(uint32_t number) noexcept {
        if (number != kNone && --entries_[number].users == 0) {
            entries_[number] = {};
            write(number, {nullptr, nullptr, nullptr, -1});
            free_.push_back(number);
        }
    }

 private:
    struct Entry {
        SharedPoint point, origin;
        size_t users = 0;
    };

    void write(uint32_t number, Anchor view) {
        uint8_t* record = records_.writable(number);
        view.bytes = view.bytes ? reinterpret_cast<const int8_t*>(record + kCacheLine) : nullptr;
        new (record) Anchor(view);
    }

    Records records_;
    std::vector<Entry> entries_;
    std::vector<uint32_t> free_;
};

} // namespace faiss_tq
