#include <faiss_tq/index/TQInvertedLists.h>

#include <string>
#include <utility>

#include <faiss/impl/FaissException.h>

namespace faiss_tq {

using faiss::idx_t;

namespace {

std::vector<CodeList> empty_lists(size_t count, const std::shared_ptr<PagePool>& pool) {
    std::vector<CodeList> lists;
    lists.reserve(count);
    while (lists.size() < count) {
        lists.emplace_back(pool);
    }
    return lists;
}

template <class T>
void permute(std::vector<T>& items, std::vector<T>& room, const idx_t* map) {
    while (room.size() < items.size()) {
        room.push_back(std::move(items[size_t(map[room.size()])]));
    }
    items.swap(room);
}

} // namespace

TQInvertedLists::TQInvertedLists(size_t count, const CodeLayout& layout)
    : faiss::InvertedLists(count, layout.code_size),
      pool_(std::make_shared<PagePool>(layout)),
      pages_(empty_lists(count, pool_)) {}

TQInvertedLists::TQInvertedLists(std::shared_ptr<PagePool> pool, std::vector<CodeList> lists)
    : faiss::InvertedLists(lists.size(), pool->layout.code_size),
      pool_(std::move(pool)),
      pages_(std::move(lists)) {}

TQInvertedLists::TQInvertedLists(const CodeLayout& layout, std::unique_ptr<RowStore> rows)
    : faiss::InvertedLists(rows->lists().size(), layout.code_size),
      pool_(std::make_shared<PagePool>(layout)),
      rows_(std::move(rows)),
      has_rows_(true) {}

TQInvertedLists::Guard TQInvertedLists::hold_rows() const {
    Guard guard = has_rows_ ? Guard(mutex_) : Guard();
    return has_rows_ ? std::move(guard) : Guard();
}

size_t TQInvertedLists::checked_size(size_t list_no, size_t entries) const {
    if (const size_t count = has_rows_ ? rows_->lists().size() : pages_.size(); list_no >= count) {
        throw faiss::FaissException(
                "there is no list " + std::to_string(idx_t(list_no)) + "; nlist is " +
                std::to_string(count));
    }
    const size_t size = has_rows_ ? rows_->lists()[list_no].summary.homes : pages_[list_no].size();
    if (entries > size) {
        throw faiss::FaissException(
                "offset out of range: list " + std::to_string(list_no) + " has " +
                std::to_string(size) + " entries");
    }
    return size;
}

const std::vector<Slot>& TQInvertedLists::homes(size_t list_no) const {
    if (viewed_list_ != list_no) {
        viewed_homes_ = rows_->slots_in(list_no, true);
        viewed_list_ = list_no;
    }
    return viewed_homes_;
}

void TQInvertedLists::get_code(size_t list_no, size_t offset, uint8_t* code) const {
    if (has_rows_) {
        rows_->get_code(homes(list_no)[offset], code);
    } else {
        pages_[list_no].get(offset, code);
    }
}

std::vector<CodeList> TQInvertedLists::rows_as_pages(const std::shared_ptr<PagePool>& pool) const {
    std::vector<CodeList> lists = empty_lists(rows_->lists().size(), pool);
    std::vector<uint8_t> code(code_size);
    for (size_t list_no = 0; list_no < lists.size(); list_no++) {
        lists[list_no].reserve(rows_->lists()[list_no].summary.homes);
        for (const Slot slot : rows_->slots_in(list_no, true)) {
            rows_->get_code(slot, code.data());
            lists[list_no].append(rows_->ids()[slot], code.data());
        }
    }
    return lists;
}

std::vector<OwnedAnchor> TQInvertedLists::anchors_of_rows() const {
    const size_t padded_d = pool_->layout.padded_d;
    std::vector<OwnedAnchor> anchors;
    for (size_t i = 0; i < states_.size(); i++) {
        float scratch[kMaxDimension];
        const Anchor& anchor = rows_->anchor_of_list(i);
        const float* floats = anchor.floats(padded_d, scratch);
        const auto point = std::make_shared<const AlignedVector<float>>(floats, floats + padded_d);
        anchors.push_back({point, point, {}, 0, anchor.norm, 0});
    }
    return anchors;
}

CodeList& TQInvertedLists::changing(size_t list_no) {
    if (has_rows_ || has_place_map_) {
        const Guard guard(mutex_);
        has_place_map_ = false;
        place_map_.reset();
        if (has_rows_) {
            std::vector<OwnedAnchor> anchors = anchors_of_rows();
            pages_ = rows_as_pages(pool_);
            anchors_.swap(anchors);
            rows_.reset();
            has_rows_ = false;
        }
    }
    lost_postings_ = spill_ > 1;
    return pages_[list_no];
}

size_t TQInvertedLists::list_size(size_t list_no) const {
    const Guard guard = hold_rows();
    return checked_size(list_no);
}

const uint8_t* TQInvertedLists::get_codes(size_t list_no) const {
    const Guard guard = hold_rows();
    const size_t size = checked_size(list_no);
    auto codes = std::make_unique<uint8_t[]>(size * code_size);
    for (size_t offset = 0; offset < size; offset++) {
        get_code(list_no, offset, &codes[offset * code_size]);
    }
    return codes.release();
}

const uint8_t* TQInvertedLists::get_single_code(size_t list_no, size_t offset) const {
    const Guard guard = hold_rows();
    checked_size(list_no, std::max(offset, offset + 1));
    auto code = std::make_unique<uint8_t[]>(code_size);
    get_code(list_no, offset, code.get());
    return code.release();
}

void TQInvertedLists::release_codes(size_t /*list_no*/, const uint8_t* codes) const {
    delete[] codes;
}

// FAISS's removal loop expects to see its own updates here. So this is the list's own array where
// it has one, and `update_entries` writes to the copies too.
const idx_t* TQInvertedLists::get_ids(size_t list_no) const {
    const Guard guard = hold_rows();
    const size_t size = checked_size(list_no);
    if (size == 0) {
        return nullptr;
    }
    if (const idx_t* ids = has_rows_ ? nullptr : pages_[list_no].own_ids()) {
        return ids;
    }
    std::vector<idx_t> copy(size);
    for (size_t offset = 0; offset < size; offset++) {
        copy[offset] =
                has_rows_ ? rows_->ids()[homes(list_no)[offset]] : pages_[list_no].id(offset);
    }
    const Guard lending(lent_mutex_);
    const idx_t* ids = copy.data();
    lent_ids_.emplace(ids, LentIds{list_no, std::move(copy)});
    return ids;
}

void TQInvertedLists::release_ids(size_t /*list_no*/, const idx_t* ids) const {
    const Guard lending(lent_mutex_);
    lent_ids_.erase(ids);
}

idx_t TQInvertedLists::get_single_id(size_t list_no, size_t offset) const {
    const Guard guard = hold_rows();
    checked_size(list_no, std::max(offset, offset + 1));
    return has_rows_ ? rows_->ids()[homes(list_no)[offset]] : pages_[list_no].id(offset);
}

size_t TQInvertedLists::add_entries(
        size_t list_no, size_t n, const idx_t* ids, const uint8_t* codes) {
    const size_t first = list_size(list_no);
    if (n > 0) {
        changing(list_no).reserve(first + n);
    }
    for (size_t i = 0; i < n; i++) {
        pages_[list_no].append(ids[i], codes + i * code_size);
    }
    return first;
}

void TQInvertedLists::update_entries(
        size_t list_no, size_t offset, size_t n, const idx_t* ids, const uint8_t* codes) {
    {
        const Guard guard = hold_rows();
        checked_size(list_no, std::max(offset, offset + n));
    }
    for (size_t i = 0; i < n; i++) {
        changing(list_no).set(offset + i, ids[i], codes + i * code_size);
    }
    const Guard lending(lent_mutex_);
    for (auto& [address, lent] : lent_ids_) {
        const size_t end = lent.list_no == list_no ? std::min(offset + n, lent.ids.size()) : 0;
        for (size_t at = offset; at < end; at++) {
            lent.ids[at] = pages_[list_no].id(at);
        }
    }
}

void TQInvertedLists::resize(size_t list_no, size_t new_size) {
    if (list_size(list_no) != new_size) {
        changing(list_no).resize(new_size);
    }
}

void TQInvertedLists::reset() {
    TQInvertedLists empty(nlist, pool_->layout);
    empty.anchors_ = has_rows_ ? anchors_of_rows() : anchors_;
    swap(empty);
}

void TQInvertedLists::clear() {
    TQInvertedLists empty(nlist, pool_->layout);
    swap(empty);
    states_.clear();
}

void TQInvertedLists::permute_invlists(const idx_t* map) {
    std::vector<bool> taken(nlist, false);
    for (size_t i = 0; i < nlist; i++) {
        if (size_t(map[i]) >= nlist || taken[size_t(map[i])]) {
            throw faiss::FaissException("the map is not a permutation of the list numbers");
        }
        taken[size_t(map[i])] = true;
    }
    std::vector<CodeList> pages;
    std::vector<OwnedAnchor> anchors;
    std::vector<ListState> states;
    pages.reserve(pages_.size());
    anchors.reserve(anchors_.size());
    states.reserve(states_.size());
    if (has_rows_) {
        rows_->permute(map);
    }
    permute(pages_, pages, map);
    permute(anchors_, anchors, map);
    permute(states_, states, map);
    viewed_list_ = SIZE_MAX;
    has_place_map_ = false;
    place_map_.reset();
}

const PlaceMap& TQInvertedLists::place_map() const {
    if (!has_place_map_) {
        const Guard guard(mutex_);
        if (!place_map_) {
            place_map_ = std::make_unique<PlaceMap>(pages_);
        }
        has_place_map_ = true;
    }
    return *place_map_;
}

void TQInvertedLists::swap(TQInvertedLists& other) noexcept {
    std::swap(nlist, other.nlist);
    pool_.swap(other.pool_);
    pages_.swap(other.pages_);
    rows_.swap(other.rows_);
    anchors_.swap(other.anchors_);
    place_map_.swap(other.place_map_);
    for (TQInvertedLists* each : {this, &other}) {
        each->has_rows_ = each->rows_ != nullptr;
        each->has_place_map_ = each->place_map_ != nullptr;
        each->lost_postings_ = false;
        each->viewed_list_ = SIZE_MAX;
    }
}

} // namespace faiss_tq
