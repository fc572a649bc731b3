#include <faiss_tq/store/RowStore.h>

#include <algorithm>
#include <numeric>
#include <stdexcept>
#include <string>

namespace faiss_tq {

Placements::Placements(const CodeLayout& layout, size_t n, size_t width_in)
    : width(width_in),
      sign_bytes(layout.sign_bytes),
      lists(n * width, kNone),
      scalars(n * width),
      signs(n * width * sign_bytes) {}

void Placements::append(const Placements& more) {
    lists.insert(lists.end(), more.lists.begin(), more.lists.end());
    scalars.insert(scalars.end(), more.scalars.begin(), more.scalars.end());
    signs.insert(signs.end(), more.signs.begin(), more.signs.end());
}

// The postings that one change cuts and appends. It goes list by list, and so touches each once.
class RowStore::Edits {
 public:
    Edits(std::vector<PostingList>& lists, const Placements& placements)
        : lists_(lists), placements_(placements) {}

    void cut(uint32_t list_no, Slot slot) {
        cuts_.push_back(uint64_t(list_no) << 32 | slot);
    }
    void append(size_t placement) {
        appends_.push_back(uint64_t(placements_.lists[placement]) << 32 | placement);
    }

    void reserve() {
        std::sort(cuts_.begin(), cuts_.end());
        std::sort(appends_.begin(), appends_.end());
        slots_.assign(cuts_.begin(), cuts_.end());
        by_list(cuts_, [](PostingList& list, size_t, size_t) { list.reserve(0, true); });
        by_list(appends_, [](PostingList& list, size_t, size_t n) { list.reserve(n, false); });
    }

    /// `slots` has one for each vector of the placements.
    void carry_out(const uint32_t* slots) noexcept {
        by_list(cuts_, [&](PostingList& list, size_t at, size_t n) { list.cut(&slots_[at], n); });
        by_list(appends_, [&](PostingList& list, size_t at, size_t n) {
            for (size_t end = at + n; at < end; at++) {
                const auto i = uint32_t(appends_[at]);
                list.append(
                        slots[i / placements_.width],
                        &placements_.signs[i * placements_.sign_bytes], placements_.scalars[i]);
            }
        });
        by_list(cuts_, [](PostingList& list, size_t, size_t) { list.trim(); });
    }

 private:
    template <class Take>
    void by_list(const std::vector<uint64_t>& keys, const Take& take) {
        for (size_t first = 0, end = 0; first < keys.size(); first = end) {
            while (end < keys.size() && keys[end] >> 32 == keys[first] >> 32) {
                end++;
            }
            take(lists_[keys[first] >> 32], first, end - first);
        }
    }

    std::vector<PostingList>& lists_;
    const Placements& placements_;
    std::vector<uint64_t> cuts_, appends_; ///< a list, and a slot or a placement
    std::vector<uint32_t> slots_;          ///< of the cuts
};

RowStore::Parts::Parts(const Codec& codec, size_t width)
    : anchors(codec.layout.padded_d),
      rows(RowLayout::size_for(codec.layout)),
      lists_of(width * sizeof(uint32_t)),
      held(codec.layout),
      pool(std::make_unique<PagePool>(codec.layout, PostingPage::row_bytes(codec.layout))) {}

RowStore::RowStore(std::shared_ptr<const Codec> codec_in, Parts parts)
    : codec(std::move(codec_in)), layout(*codec), parts_(std::move(parts)) {
    parts_.pool->small_bytes = parts_.file_bytes / 8;
}

RowStore::RowStore(
        std::shared_ptr<const Codec> codec_in, size_t width, const std::vector<OwnedAnchor>& lists)
    : RowStore(codec_in, Parts(*codec_in, width)) {
    for (const OwnedAnchor& anchor : lists) {
        parts_.lists.emplace_back(*parts_.pool).summary.anchor = add_anchor(anchor);
    }
}

void RowStore::report_damage(const char* what) {
    throw std::runtime_error(std::string(what) + "; the index's file is damaged");
}

uint32_t RowStore::list_of(size_t slot, size_t i) const {
    check(ids().has(slot), "a posting refers to no row");
    const auto moved =
            slot < parts_.lists_of.borrowed() ? moved_.find(uint32_t(slot)) : moved_.end();
    const uint32_t list_no = moved != moved_.end()
                                     ? moved->second[i]
                                     : load<uint32_t>(parts_.lists_of[slot] + i * sizeof(uint32_t));
    check(list_no < lists().size() || (list_no == kNone && i > 0), "a row refers to no list");
    return list_no;
}

size_t RowStore::position_of(size_t slot, size_t list_no) const {
    const PostingList& list = lists()[list_no];
    for (size_t page_no = 0; page_no < list.pages().size(); page_no++) {
        const PostingPage page = list.pages()[page_no];
        for (size_t row = 0; row < page.rows; row++) {
            if (page.slot(row) == slot && !list.has_left(page_no, row)) {
                return page_no * kPageRows + row;
            }
        }
    }
    report_damage("a row has no posting");
}

void RowStore::prefetch(size_t slot) const {
    faiss_tq::prefetch(row(slot), layout.size);
    faiss_tq::prefetch(parts_.lists_of[slot]);
}

void RowStore::read(size_t slot, float* rotated) const {
    const uint8_t* bytes = row(slot);
    if (const float* copy = held_copy(slot)) {
        check(held().is_sound(layout.copy(bytes)), "a held vector is not finite");
        std::copy_n(copy, codec->layout.padded_d, rotated);
    } else {
        check(Codec::accepts(layout.scalars(bytes)), "a code's scalars are out of range");
        layout.decode(bytes, anchor_of_row(bytes), rotated);
    }
}

float RowStore::residual_at_home(size_t slot, const float* rotated) const {
    alignas(kCacheLine) float scratch[kMaxDimension];
    const Anchor& anchor = anchor_of_list(list_of(slot, 0));
    return codec->residual_size(rotated, anchor.floats(codec->layout.padded_d, scratch));
}

void RowStore::get_code(size_t slot, uint8_t* code) const {
    const uint32_t listed = lists()[list_of(slot, 0)].summary.anchor;
    if (layout.anchor(row(slot)) == listed) {
        return layout.view(row(slot), anchors()[listed]).get(codec->layout, code);
    }
    alignas(kCacheLine) float rotated[kMaxDimension], scratch[kMaxDimension];
    read(slot, rotated);
    codec->encode(
            rotated, anchors()[listed].floats(codec->layout.padded_d, scratch), Scaling::best,
            code);
}

std::vector<Slot> RowStore::slots_in(size_t list_no, bool only_homes) const {
    std::vector<Slot> slots;
    slots.reserve(lists()[list_no].size());
    lists()[list_no].for_each([&](const PostingPage& page, size_t row) {
        slots.push_back(page.slot(row));
        check(ids().has(slots.back()), "a posting refers to no row");
        faiss_tq::prefetch(parts_.lists_of[slots.back()]);
    });
    if (only_homes) {
        auto is_away = [&](Slot slot) { return list_of(slot, 0) != list_no; };
        slots.erase(std::remove_if(slots.begin(), slots.end(), is_away), slots.end());
        check(slots.size() == lists()[list_no].summary.homes, "a list has the wrong vectors");
    }
    return slots;
}

// It takes memory only the first time for a borrowed slot.
uint8_t* RowStore::writable_lists(uint32_t slot) {
    if (slot >= parts_.lists_of.borrowed()) {
        return parts_.lists_of.writable(slot);
    }
    const auto [entry, fresh] = moved_.try_emplace(slot);
    auto* bytes = reinterpret_cast<uint8_t*>(entry->second.data());
    std::copy_n(parts_.lists_of[slot], fresh ? parts_.lists_of.width() : 0, bytes);
    return bytes;
}

void RowStore::write_row(uint32_t slot, const uint8_t* row, uint32_t anchor) {
    std::copy_n(row, layout.size, parts_.rows.writable(slot));
    if (layout.anchor(row) != kNone) {
        layout.set_anchor(parts_.rows.writable(slot), anchor);
        parts_.anchors.use(anchor);
    }
}

void RowStore::drop_copy(Slot slot) noexcept {
    const uint32_t number = layout.copy(row(slot));
    if (const uint32_t heir = parts_.held.remove(number); heir != kNone) {
        layout.set_copy(parts_.rows.writable(heir), number);
    }
}

// The anchors of borrowed rows stay until the next save, which spares reading those rows.
void RowStore::drop_rows(const std::vector<Slot>& slots) noexcept {
    for (const Slot slot : slots) {
        parts_.lists[list_of(slot, 0)].summary.homes--;
        if (slot < parts_.rows.borrowed()) {
            moved_.erase(uint32_t(slot));
        } else if (const uint32_t anchor = layout.anchor(row(slot)); anchor != kNone) {
            parts_.anchors.release(anchor);
        } else {
            drop_copy(slot);
        }
    }
    parts_.ids.remove(slots);
}

void RowStore::replace(
        const std::vector<Slot>& leaving,
        const NewRows& arrivals,
        const int64_t* ids,
        std::vector<Slot>* added) {
    const Placements& placements = arrivals.placements;
    const size_t n = placements.lists.size() / width();
    Edits edits(parts_.lists, placements);
    for (const Slot slot : leaving) {
        for (size_t i = 0; i < width() && list_of(slot, i) != kNone; i++) {
            edits.cut(list_of(slot, i), slot);
        }
    }
    for (size_t i = 0; i < placements.lists.size(); i++) {
        if (placements.lists[i] != kNone) {
            edits.append(i);
        }
    }
    edits.reserve();
    parts_.ids.reserve(n);
    parts_.rows.reserve(parts_.ids.end() + n);
    parts_.lists_of.reserve(parts_.ids.end() + n);
    parts_.held.reserve(arrivals.copies.size());
    if (added != nullptr && added->size() + n > added->capacity()) {
        added->reserve(2 * added->size() + n);
    }
    std::vector<uint32_t> slots(n);

    drop_rows(leaving);
    for (size_t i = 0; i < n; i++) {
        const uint32_t* lists = &placements.lists[i * width()];
        if (lists[0] == kNone) {
            continue;
        }
        const uint32_t slot = slots[i] = parts_.ids.add(ids[i]);
        PostingList::Summary& home = parts_.lists[lists[0]].summary;
        home.homes++;
        std::memcpy(writable_lists(slot), lists, parts_.lists_of.width());
        write_row(
                slot, &arrivals.rows[i * layout.size],
                arrivals.anchors.empty() ? home.anchor : arrivals.anchors[i]);
        if (const auto copy = arrivals.copies.find(uint32_t(i)); copy != arrivals.copies.end()) {
            layout.set_copy(
                    parts_.rows.writable(slot),
                    parts_.held.add({copy->second.serial, slot}, copy->second.point.data()));
        }
        if (added != nullptr) {
            added->push_back(slot);
        }
    }
    edits.carry_out(slots.data());
}

void RowStore::remove(const std::vector<Slot>& slots, const std::vector<int64_t>& gaps) {
    const NewRows none;
    if (gaps.empty()) {
        return replace(slots, none, nullptr);
    }
    IdMap open = std::exchange(parts_.ids, ids().with_gaps_closed(gaps));
    try {
        replace(slots, none, nullptr);
    } catch (...) {
        parts_.ids = std::move(open);
        throw;
    }
}

Records RowStore::lists_in_width(size_t new_width) const {
    Records wide(new_width * sizeof(uint32_t));
    wide.reserve(ids().end());
    for (size_t slot = 0; slot < ids().end(); slot++) {
        for (size_t i = 0; i < new_width && ids().has(slot); i++) {
            store(wide.writable(slot) + i * sizeof(uint32_t),
                  i < width() ? list_of(slot, i) : kNone);
        }
    }
    return wide;
}

void RowStore::regroup(const Regrouping& change, const std::function<void()>& last_to_fail) {
    std::vector<PostingList>& lists = parts_.lists;
    const Placements& placements = change.placements;
    const size_t before = lists.size(), new_width = placements.width;
    std::vector<bool> restarts(before);
    Edits edits(lists, placements);
    std::vector<std::pair<size_t, uint32_t>> relisted; // with their old homes
    Records lists_of = new_width == width() ? Records(0) : lists_in_width(new_width);
    try {
        for (const auto& [list_no, anchor] : change.restarted) {
            restarts.resize(std::max<size_t>(restarts.size(), list_no + 1));
            restarts[list_no] = true;
        }
        for (size_t i = 0; i < change.slots.size(); i++) {
            uint32_t old[kMaxSpill];
            const uint32_t* next = &placements.lists[i * new_width];
            for (size_t j = 0; j < width(); j++) {
                old[j] = list_of(change.slots[i], j);
                if (old[j] != kNone && !restarts[old[j]] &&
                    std::find(next, next + new_width, old[j]) == next + new_width) {
                    edits.cut(old[j], change.slots[i]);
                }
            }
            for (size_t j = 0; j < new_width && next[j] != kNone; j++) {
                if (restarts[next[j]] || std::find(old, old + width(), next[j]) == old + width()) {
                    edits.append(i * new_width + j);
                }
            }
            if (new_width != width()) {
                relisted.emplace_back(i, old[0]);
            } else if (!std::equal(old, old + new_width, next)) {
                relisted.emplace_back(i, old[0]);
                writable_lists(change.slots[i]);
            }
        }
        for (size_t list_no = 0; list_no < change.order.size(); list_no++) {
            if (change.order[list_no] != list_no && change.order[list_no] < before) {
                for (const Slot slot : slots_in(change.order[list_no], false)) {
                    writable_lists(uint32_t(slot));
                }
            }
        }
        while (lists.size() < restarts.size()) {
            lists.emplace_back(*parts_.pool);
        }
        edits.reserve();
        parts_.anchors.reserve(change.restarted.size());
        last_to_fail();
    } catch (...) {
        lists.erase(lists.begin() + std::ptrdiff_t(before), lists.end());
        throw;
    }

    if (new_width != width()) {
        parts_.lists_of = std::move(lists_of);
        moved_.clear();
    }
    for (const auto& [list_no, anchor] : change.restarted) {
        lists[list_no].clear();
        release_anchor(std::exchange(lists[list_no].summary.anchor, add_anchor(anchor)));
    }
    for (const auto& [i, old_home] : relisted) {
        const uint32_t* next = &placements.lists[i * new_width];
        lists[old_home].summary.homes--;
        lists[next[0]].summary.homes++;
        std::memcpy(writable_lists(change.slots[i]), next, parts_.lists_of.width());
    }
    edits.carry_out(change.slots.data());
    for (const auto& restarted : change.restarted) {
        lists[restarted.first].trim();
    }
    for (size_t i = 0; i < change.released.size(); i++) {
        const uint32_t slot = change.released[i];
        drop_copy(slot);
        write_row(slot, &change.rows[i * layout.size], lists[list_of(slot, 0)].summary.anchor);
    }
    if (!change.order.empty()) {
        renumber(change.order);
    }
}

void RowStore::renumber(const std::vector<uint32_t>& order) {
    std::vector<PostingList>& lists = parts_.lists;
    for (uint32_t to = 0; to < order.size(); to++) {
        if (const uint32_t from = order[to]; from != to) {
            std::swap(lists[to], lists[from]);
            lists[to].for_each([&](const PostingPage& page, size_t row) {
                uint8_t* numbers = writable_lists(page.slot(row));
                for (size_t i = 0; i < parts_.lists_of.width(); i += sizeof(uint32_t)) {
                    if (load<uint32_t>(numbers + i) == from) {
                        store(numbers + i, to);
                    }
                }
            });
        }
    }
    for (; lists.size() > order.size(); lists.pop_back()) {
        release_anchor(lists.back().summary.anchor);
    }
}

void RowStore::permute(const int64_t* order) {
    std::vector<uint32_t> new_numbers(lists().size());
    for (uint32_t list_no = 0; list_no < new_numbers.size(); list_no++) {
        new_numbers[size_t(order[list_no])] = list_no;
    }
    Records lists_of = lists_in_width(width());
    for (size_t i = 0; i < ids().end() * width(); i++) {
        uint8_t* number = lists_of.writable(0) + i * sizeof(uint32_t);
        if (load<uint32_t>(number) != kNone) {
            store(number, new_numbers[load<uint32_t>(number)]);
        }
    }
    std::vector<PostingList> permuted;
    permuted.reserve(new_numbers.size());
    while (permuted.size() < new_numbers.size()) {
        permuted.push_back(std::move(parts_.lists[size_t(order[permuted.size()])]));
    }
    parts_.lists.swap(permuted);
    parts_.lists_of = std::move(lists_of);
    moved_.clear();
}

} // namespace faiss_tq
