#include <faiss_tq/index/TQInvertedLists.h>

#include <string>
#include <utility>

#include <faiss/impl/FaissException.h>

namespace faiss_tq {

using faiss::idx_t;

TQInvertedLists::TQInvertedLists(size_t count, const CodeLayout& layout, int spill)
    : faiss::InvertedLists(count, layout.code_size),
      pool(std::make_shared<PagePool>(layout)),
      guests(layout, count, spill) {
    lists.reserve(count);
    while (lists.size() < count) {
        lists.emplace_back(pool);
    }
}

const CodeList& TQInvertedLists::checked(size_t list_no, size_t rows) const {
    if (list_no >= lists.size()) {
        throw faiss::FaissException(
                "there is no list " + std::to_string(idx_t(list_no)) + "; nlist is " +
                std::to_string(lists.size()));
    }
    if (rows > lists[list_no].size()) {
        throw faiss::FaissException(
                "offset out of range: list " + std::to_string(list_no) + " has " +
                std::to_string(lists[list_no].size()) + " entries");
    }
    return lists[list_no];
}

// Threads may be writing to other lists, so the guests in those cannot be mended from here.
CodeList& TQInvertedLists::changing(size_t list_no) {
    drop_id_table();
    if (guests.spill() > 1) {
        guests_are_stale = true;
    }
    return lists[list_no];
}

size_t TQInvertedLists::list_size(size_t list_no) const {
    return checked(list_no).size();
}

void TQInvertedLists::get_code(size_t list_no, size_t offset, uint8_t* code) const {
    if (const SharedAnchor* first = lists[list_no].get_as_made(offset, code)) {
        float rotated[kMaxDimension];
        codec->decode(code, first->point(), rotated);
        codec->encode(rotated, cells[list_no].anchor.point(), Scaling::best, code);
    }
}

const uint8_t* TQInvertedLists::get_codes(size_t list_no) const {
    const CodeList& list = checked(list_no);
    auto* codes = new uint8_t[list.size() * code_size];
    for (size_t offset = 0; offset < list.size(); offset++) {
        get_code(list_no, offset, codes + offset * code_size);
    }
    return codes;
}

const uint8_t* TQInvertedLists::get_single_code(size_t list_no, size_t offset) const {
    checked(list_no, std::max(offset, offset + 1));
    auto* code = new uint8_t[code_size];
    get_code(list_no, offset, code);
    return code;
}

void TQInvertedLists::release_codes(size_t /*list_no*/, const uint8_t* codes) const {
    delete[] codes;
}

// The list's own array where it has one: FAISS's removal loop expects to see its own updates.
const idx_t* TQInvertedLists::get_ids(size_t list_no) const {
    const CodeList& list = checked(list_no);
    if (list.size() == 0) {
        return nullptr;
    }
    if (const idx_t* ids = list.own_ids()) {
        return ids;
    }
    auto copy = std::make_unique<idx_t[]>(list.size());
    for (size_t offset = 0; offset < list.size(); offset++) {
        copy[offset] = list.id(offset);
    }
    const std::lock_guard<std::mutex> guard(lent_mutex_);
    const idx_t* ids = copy.get();
    lent_ids_.emplace(ids, std::move(copy));
    return ids;
}

void TQInvertedLists::release_ids(size_t /*list_no*/, const idx_t* ids) const {
    const std::lock_guard<std::mutex> guard(lent_mutex_);
    lent_ids_.erase(ids);
}

idx_t TQInvertedLists::get_single_id(size_t list_no, size_t offset) const {
    return checked(list_no, std::max(offset, offset + 1)).id(offset);
}

size_t TQInvertedLists::add_entries(
        size_t list_no, size_t n, const idx_t* ids, const uint8_t* codes) {
    const size_t first = checked(list_no).size();
    if (n > 0) {
        changing(list_no).reserve(first + n);
    }
    for (size_t i = 0; i < n; i++) {
        lists[list_no].append(ids[i], codes + i * code_size);
    }
    return first;
}

void TQInvertedLists::update_entries(
        size_t list_no, size_t offset, size_t n, const idx_t* ids, const uint8_t* codes) {
    checked(list_no, std::max(offset, offset + n));
    for (size_t i = 0; i < n; i++) {
        changing(list_no).set(offset + i, ids[i], codes + i * code_size);
    }
}

void TQInvertedLists::resize(size_t list_no, size_t new_size) {
    if (checked(list_no).size() != new_size) {
        changing(list_no).resize(new_size);
    }
}

void TQInvertedLists::reset() {
    drop_id_table();
    guests = Guests(pool->layout, nlist, guests.spill());
    guests_are_stale = false;
    pool = std::make_shared<PagePool>(pool->layout);
    for (CodeList& list : lists) {
        list = CodeList(pool);
    }
}

void TQInvertedLists::permute_invlists(const idx_t* map) {
    std::vector<bool> taken(nlist, false);
    for (size_t i = 0; i < nlist; i++) {
        if (size_t(map[i]) >= nlist || taken[size_t(map[i])]) {
            throw faiss::FaissException("the map is not a permutation of the list numbers");
        }
        taken[size_t(map[i])] = true;
    }
    std::vector<CodeList> new_lists;
    new_lists.reserve(nlist);
    std::vector<CellState> new_cells(cells.size());
    guests.permute(map);
    drop_id_table();
    for (size_t i = 0; i < nlist; i++) {
        new_lists.push_back(std::move(lists[size_t(map[i])]));
        if (!cells.empty()) {
            new_cells[i] = std::move(cells[size_t(map[i])]);
        }
    }
    lists.swap(new_lists);
    cells.swap(new_cells);
}

std::shared_ptr<const IdTable> TQInvertedLists::id_table() const {
    const std::lock_guard<std::mutex> guard(id_table_mutex_);
    if (!id_table_) {
        id_table_ = std::make_shared<IdTable>(lists);
        has_id_table_ = true;
    }
    return id_table_;
}

void TQInvertedLists::drop_id_table() noexcept {
    if (has_id_table_ && has_id_table_.exchange(false)) {
        id_table_.reset();
    }
}

void TQInvertedLists::swap(TQInvertedLists& other) noexcept {
    drop_id_table();
    other.drop_id_table();
    std::swap(nlist, other.nlist);
    pool.swap(other.pool);
    lists.swap(other.lists);
    cells.swap(other.cells);
    std::swap(guests, other.guests);
    guests_are_stale = other.guests_are_stale.exchange(guests_are_stale);
}

} // namespace faiss_tq
