#pragma once

#include <cstdint>
#include <optional>
#include <vector>

#include <faiss_tq/scan/CodeList.h>
#include <faiss_tq/scan/Place.h>

namespace faiss_tq {

/// Where each id lies at one moment, for a reader that has no direct map. Immutable.
class IdTable {
 public:
    explicit IdTable(const std::vector<CodeList>& lists);

    /// It is not if an id is there twice, or if the ids lie too far apart for an array.
    bool is_usable() const {
        return !places_.empty();
    }
    /// All ids lie from `first` to `last`.
    int64_t first() const {
        return first_;
    }
    int64_t last() const {
        return first_ + int64_t(places_.size() - 1);
    }

    std::optional<Place> find(int64_t id) const {
        const uint64_t slot = uint64_t(id) - uint64_t(first_);
        return slot < places_.size() && places_[slot] >= 0
                       ? std::optional(Place::unpack(places_[slot]))
                       : std::nullopt;
    }

 private:
    int64_t first_ = INT64_MAX;
    std::vector<int64_t> places_;
};

} // namespace faiss_tq
