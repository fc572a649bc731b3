#pragma once

#include <vector>

#include <faiss_tq/store/CodeList.h>
#include <faiss_tq/store/IdMap.h>

namespace faiss_tq {

/// The map from ids to entries for a plain index, whose entries have no rows and may move. Only an
/// index that is searched under a narrow filter has one.
class PlaceMap {
 public:
    explicit PlaceMap(const std::vector<CodeList>& lists) {
        for (size_t list_no = 0; list_no < lists.size(); list_no++) {
            for (size_t offset = 0; offset < lists[list_no].size(); offset++) {
                add(lists[list_no].id(offset), Place::at(list_no, offset));
            }
        }
    }

    const IdMap& ids() const {
        return ids_;
    }
    /// For a slot of `ids`.
    Slot place(size_t slot) const {
        return places_[slot];
    }

    // If one of these throws, the map is of no more use.

    void add(int64_t id, Place place) {
        ids_.reserve(1);
        places_.resize(ids_.end() + 1);
        places_[ids_.add(id)] = place.slot();
    }
    void move(int64_t id, Place from, Place to) {
        places_[slot_of(id, from)] = to.slot();
    }
    void remove(int64_t id, Place place) {
        ids_.remove({slot_of(id, place)});
    }
    void close_gaps(const std::vector<int64_t>& gaps) {
        ids_ = ids_.with_gaps_closed(gaps);
    }

 private:
    Slot slot_of(int64_t id, Place place) const {
        Slot found = 0;
        ids_.find(id, [&](uint32_t slot) { return places_[found = slot] != place.slot(); });
        return found;
    }

    IdMap ids_;
    std::vector<Slot> places_;
};

} // namespace faiss_tq
