#include <faiss_tq/index/partition/IdTable.h>

#include <algorithm>
#include <utility>

namespace faiss_tq {

IdTable::IdTable(const std::vector<CodeList>& lists) {
    constexpr size_t kSparsest = 4;
    int64_t highest = INT64_MIN;
    size_t count = 0;
    for (const CodeList& list : lists) {
        for (size_t offset = 0; offset < list.size(); offset++, count++) {
            first_ = std::min(first_, list.id(offset));
            highest = std::max(highest, list.id(offset));
        }
    }
    if (uint64_t(highest) - uint64_t(first_) >= kSparsest * count) {
        return;
    }
    std::vector<int64_t> places(size_t(highest - first_) + 1, -1);
    for (size_t list_no = 0; list_no < lists.size(); list_no++) {
        for (size_t offset = 0; offset < lists[list_no].size(); offset++) {
            int64_t& place = places[size_t(lists[list_no].id(offset) - first_)];
            if (std::exchange(place, Place::at(list_no, offset).packed()) >= 0) {
                return;
            }
        }
    }
    places_.swap(places);
}

} // namespace faiss_tq
