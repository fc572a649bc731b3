#include <faiss_tq/index/partition/Guests.h>

#include <algorithm>
#include <stdexcept>
#include <utility>

namespace faiss_tq {

namespace {

constexpr Place kNowhere = {UINT32_MAX, UINT32_MAX};

} // namespace

Guests::Guests(const CodeLayout& layout, size_t nlist, int spill)
    : spill_(spill), pool_(std::make_shared<PagePool>(layout.of_signs())) {
    resize(nlist);
}

void Guests::resize(size_t nlist) {
    if (spill_ == 1) {
        return;
    }
    if (!links_.empty()) {
        links_.resize(nlist);
    }
    while (lists.size() < nlist) {
        lists.emplace_back(pool_);
    }
    lists.erase(lists.begin() + std::ptrdiff_t(nlist), lists.end());
}

void Guests::fit_links(size_t list_no, size_t homes) {
    std::vector<Place>& slots = links_[list_no];
    if (const size_t wanted = homes * width(); slots.size() < wanted) {
        // Doubling would waste up to 8 bytes a guest.
        slots.reserve(wanted > slots.capacity() ? wanted + wanted / 8 : 0);
        slots.resize(wanted, kNowhere);
    }
}

void Guests::reserve(
        const GuestRows& rows,
        const std::vector<CodeList>& homes,
        const std::vector<int64_t>& home_lists) {
    reserve_appends(lists, rows.lists);
    for (size_t i = 0; !links_.empty() && i < home_lists.size(); i++) {
        if (const auto list_no = size_t(home_lists[i]); home_lists[i] >= 0) {
            fit_links(list_no, homes[list_no].room());
        }
    }
}

void Guests::admit(Place home, const GuestRows& rows, size_t row) {
    for (size_t i = 0; i < rows.width; i++) {
        const size_t slot = row * rows.width + i;
        if (rows.lists[slot] < 0) {
            continue;
        }
        CodeList& list = lists[size_t(rows.lists[slot])];
        if (!links_.empty()) {
            links(home)[i] = Place::at(uint64_t(rows.lists[slot]), list.size());
        }
        list.append(home.packed(), &rows.codes[slot * pool_->layout.code_size]);
    }
}

Guests::Links Guests::links_of(const std::vector<CodeList>& homes) const {
    Links found(lists.size());
    for (size_t list_no = 0; list_no < lists.size(); list_no++) {
        found[list_no].assign(homes[list_no].size() * width(), kNowhere);
    }
    for (size_t list_no = 0; list_no < lists.size(); list_no++) {
        for (size_t offset = 0; offset < lists[list_no].size(); offset++) {
            const Place home = Place::unpack(lists[list_no].id(offset));
            if (home.list_no >= lists.size() || home.offset >= homes[home.list_no].size()) {
                throw std::invalid_argument("a guest refers to no entry");
            }
            Place* const first = &found[home.list_no][home.offset * width()];
            Place* const free = std::find(first, first + width(), kNowhere);
            if (free == first + width()) {
                throw std::invalid_argument("an entry has more guests than spill allows");
            }
            *free = Place::at(list_no, offset);
        }
    }
    return found;
}

void Guests::check(const std::vector<CodeList>& homes) const {
    links_of(homes);
}

void Guests::prepare_to_move(const std::vector<CodeList>& homes) {
    shrunk_.reserve(lists.size());
    if (links_.empty()) {
        for (CodeList& list : lists) {
            list.reserve(0);
        }
        links_ = links_of(homes);
    }
}

Place& Guests::link_to(Place guest) {
    Place* const first = links(Place::unpack(lists[guest.list_no].id(guest.offset)));
    return *std::find(first, first + width(), guest);
}

void Guests::evict(Place home) {
    for (size_t i = 0; i < width(); i++) {
        const Place guest = std::exchange(links(home)[i], kNowhere);
        if (guest == kNowhere) {
            continue;
        }
        CodeList& list = lists[guest.list_no];
        if (const size_t last = list.size() - 1; guest.offset != last) {
            link_to(Place::at(guest.list_no, last)) = guest;
        }
        list.cut(guest.offset);
        if (list.size() % kPageRows == 0 && shrunk_.size() < shrunk_.capacity()) {
            shrunk_.push_back(guest.list_no);
        }
    }
}

void Guests::trim() noexcept {
    for (const uint32_t list_no : shrunk_) {
        if (list_no < lists.size()) {
            lists[list_no].trim();
        }
    }
    shrunk_.clear();
}

void Guests::follow(Place from, Place to) {
    for (size_t i = 0; i < width(); i++) {
        const Place guest = links(to)[i] = std::exchange(links(from)[i], kNowhere);
        if (!(guest == kNowhere)) {
            lists[guest.list_no].set_id(guest.offset, to.packed());
        }
    }
}

void Guests::vacate(size_t list_no) {
    if (spill_ == 1) {
        return;
    }
    for (size_t offset = 0; offset < lists[list_no].size(); offset++) {
        link_to(Place::at(list_no, offset)) = kNowhere;
    }
    lists[list_no].resize(0);
}

void Guests::renumber(size_t from, size_t to) {
    if (spill_ == 1) {
        return;
    }
    for (size_t offset = 0; offset < lists[from].size(); offset++) {
        link_to(Place::at(from, offset)).list_no = uint32_t(to);
    }
    std::swap(lists[to], lists[from]);
    links_[to].swap(links_[from]);
    for (size_t slot = 0; slot < links_[to].size(); slot++) {
        if (const Place guest = links_[to][slot]; !(guest == kNowhere)) {
            lists[guest.list_no].set_id(guest.offset, Place::at(to, slot / width()).packed());
        }
    }
}

void Guests::permute(const int64_t* order) {
    std::vector<uint32_t> new_number(lists.size());
    std::vector<CodeList> permuted;
    permuted.reserve(lists.size());
    for (size_t i = 0; i < lists.size(); i++) {
        new_number[size_t(order[i])] = uint32_t(i);
        lists[i].reserve(0);
    }
    for (size_t i = 0; i < lists.size(); i++) {
        CodeList& list = permuted.emplace_back(std::move(lists[size_t(order[i])]));
        for (size_t offset = 0; offset < list.size(); offset++) {
            Place home = Place::unpack(list.id(offset));
            home.list_no = home.list_no < lists.size() ? new_number[home.list_no] : home.list_no;
            list.set_id(offset, home.packed());
        }
    }
    lists.swap(permuted);
    links_.clear();
}

std::vector<Place> Guests::short_of(size_t count, const std::vector<CodeList>& homes) const {
    std::vector<Place> places;
    for (size_t list_no = 0; list_no < links_.size(); list_no++) {
        const Place* first = links_[list_no].data();
        for (size_t offset = 0; offset < homes[list_no].size(); offset++, first += width()) {
            if (width() - size_t(std::count(first, first + width(), kNowhere)) < count) {
                places.push_back(Place::at(list_no, offset));
            }
        }
    }
    return places;
}

} // namespace faiss_tq
