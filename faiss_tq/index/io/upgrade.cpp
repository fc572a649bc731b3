#include <faiss_tq/index/io/upgrade.h>

#include <algorithm>
#include <utility>

#include <faiss_tq/codec/Float4.h>
#include <faiss_tq/index/io/pages.h>
#include <faiss_tq/index/ivf/opening.h>
#include <faiss_tq/index/ivf/spill.h>
#include <faiss_tq/kernels/dispatch.h>

namespace faiss_tq::io {

void Upgrade::read_anchor(RecordReader& record, float spread) {
    anchors_.push_back(read_point(record, partition_.codec.layout, "an anchor is not finite"));
    spreads_.push_back(spread);
}

void Upgrade::read_adaptation() {
    require(partition_.pages() != nullptr, "an adaptive index has lists of another kind");
    const CodeLayout& layout = partition_.codec.layout;
    Tally tally = partition_.tally();
    RecordReader cells = in_.record("CELL");
    cells(tally.base_nlist, tally.changes, tally.holds_all_exactly);
    in_.check_count("the nlist that was asked for", tally.base_nlist);
    for (auto count = cells.next<size_t>(); count > 0; count--) {
        ListState& state = states_.emplace_back();
        cells(state.spread, state.inflow, state.arrivals, state.changes, state.misplaced);
        state.ever_filled = cells.next<uint32_t>() > 0;
        read_anchor(cells, state.spread);
    }
    cells.finish();
    partition_.commit(tally);

    RecordReader held = in_.record("HELD");
    for (size_t count = held.rows_left(8 + 4 * layout.d); count > 0; count--) {
        const auto id = held.next<int64_t>();
        const AlignedVector<float> point = read_point(held, layout, "a held vector is not finite");
        require(held_.try_emplace(id, point.begin(), point.end()).second, "a vector is held twice");
    }
    require(states_.empty() ? partition_.stored() == 0 && held_.empty()
                            : states_.size() == partition_.pages()->size(),
            "an adaptive index does not have one cell and one centroid for each list");
    if (in_.version() >= 2) {
        read_migrants();
    }
}

// The lists' anchors have the lists' numbers. Each other anchor stands where it is first named.
void Upgrade::read_migrants() {
    const CodeLayout signs_alone(partition_.codec.layout.d, 1);
    RecordReader record = in_.record("MIGR");
    for (size_t list_no = 0; list_no < partition_.pages()->size(); list_no++) {
        const size_t size = partition_.list_size(list_no);
        auto count = record.next<uint32_t>();
        require(count <= size, "a list has more migrants than entries");
        for (; count > 0; count--) {
            const auto offset = record.next<uint32_t>(), number = record.next<uint32_t>();
            const auto [entry, fresh] = migrants_.try_emplace(Place::at(list_no, offset).slot());
            require(offset < size && fresh && number <= anchors_.size(),
                    "a migrant refers to no entry, or to no anchor");
            if (number == anchors_.size()) {
                read_anchor(record, spreads_[list_no]);
            }
            Migrant& migrant =
                    entry->second = {number, std::vector<uint8_t>(signs_alone.code_size)};
            record.array(migrant.signs.data(), migrant.signs.size());
            require(Codec::accepts(signs_alone.scalars(migrant.signs.data())),
                    "a migrant's scalars are out of range");
        }
    }
    record.finish();
}

void Upgrade::read_guests(int spill) {
    const std::vector<CodeList>* homes = partition_.pages();
    require(homes != nullptr, "an index with guests has lists of another kind");
    const auto pool = std::make_shared<PagePool>(CodeLayout(partition_.codec.layout.d, 1));
    const std::vector<CodeList> guests = read_pages(in_, pool, false);
    require(guests.size() == homes->size(), "the guests do not match the lists");
    const auto width = size_t(spill - 1);
    for (const CodeList& list : *homes) {
        further_.emplace_back(list.size() * width, kNone);
    }
    for (uint32_t list_no = 0; list_no < guests.size(); list_no++) {
        for (size_t i = 0; i < guests[list_no].size(); i++) {
            const auto [home, offset] = Place::unpack(Slot(guests[list_no].id(i)));
            require(home < homes->size() && offset < (*homes)[home].size(),
                    "a guest refers to no entry");
            uint32_t* const first = &further_[home][offset * width];
            uint32_t* const free = std::find(first, first + width, kNone);
            require(free < first + width, "an entry has too many guests");
            if (home != list_no && std::find(first, free, list_no) == free) {
                *free = list_no;
            }
        }
    }
}

std::vector<OwnedAnchor> Upgrade::make_anchors() const {
    if (anchors_.empty()) {
        return anchors_of_codes(partition_);
    }
    AnchorMaker maker = anchor_maker(partition_, *partition_.all_centroids(), false);
    std::vector<OwnedAnchor> made;
    for (size_t i = 0; i < anchors_.size(); i++) {
        made.push_back(maker.make(anchors_[i].data(), spreads_[i]));
    }
    return made;
}

void Upgrade::add_list(size_t list_no, const std::vector<uint32_t>& numbers, RowStore& store) {
    const Codec& codec = partition_.codec;
    const CodeList& list = (*partition_.pages())[list_no];
    const size_t n = list.size(), width = store.width();
    NewRows rows = {std::vector<uint8_t>(n * store.layout.size), {codec.layout, n, width}, {}, {}};
    std::vector<int64_t> ids(n);
    std::vector<uint8_t> code(codec.layout.code_size);
    std::vector<float> vector(codec.layout.padded_d);
    for (uint32_t i = 0; i < n; i++) {
        ids[i] = list.id(i);
        list.get(i, code.data());
        rows.anchors.push_back(numbers[list_no]);
        if (const auto found = migrants_.find(Place::at(list_no, i).slot());
            found != migrants_.end()) {
            const uint8_t* signs = found->second.signs.data();
            std::copy_n(signs, codec.layout.sign_bytes, code.data());
            codec.layout.set_scalars(
                    code.data(), load<CodeScalars>(signs + codec.layout.sign_bytes));
            rows.anchors.back() = numbers[found->second.anchor];
        }
        const CodeScalars scalars = codec.layout.scalars(code.data());
        require(Codec::accepts(scalars), "a code's scalars are out of range");
        uint8_t* row = &rows.rows[i * store.layout.size];
        if (auto copy = scalars.held() ? held_.extract(ids[i]) : decltype(held_)::node_type()) {
            vector = copy.mapped();
            store.layout.write_held(row);
            rows.copies[i] = {store.held().size() + rows.copies.size(), std::move(copy.mapped())};
        } else {
            store.layout.write(code.data(), store.anchors()[rows.anchors.back()], row);
            store.layout.decode(row, store.anchors()[rows.anchors.back()], vector.data());
        }
        uint32_t* lists = &rows.placements.lists[i * width];
        lists[0] = uint32_t(list_no);
        if (width > 1) {
            std::copy_n(&further_[list_no][i * (width - 1)], width - 1, lists + 1);
        }
        for (size_t j = 0; j < width && lists[j] != kNone; j++) {
            post(codec, vector.data(), store.anchor_of_list(lists[j]), rows.placements,
                 i * width + j);
        }
    }
    store.replace({}, rows, ids.data());
}

void Upgrade::finish() {
    const IndexIVFTQ& index = partition_.index;
    if (index.adaptive ? states_.empty() : further_.empty() || partition_.stored() == 0) {
        return;
    }
    require(partition_.has_centroids() && partition_.pages()->size() == index.nlist &&
                    index.by_residual,
            "a spilled or an adaptive index lacks a centroid for each list, or by_residual");
    const std::vector<OwnedAnchor> anchors = make_anchors();
    const auto retired = anchors.begin() + std::ptrdiff_t(index.nlist);
    auto store = std::make_unique<RowStore>(
            index.codec, size_t(partition_.spill()), std::vector(anchors.begin(), retired));
    std::vector<uint32_t> numbers;
    for (const PostingList& list : store->lists()) {
        numbers.push_back(list.summary.anchor);
    }
    std::for_each(retired, anchors.end(), [&](const OwnedAnchor& anchor) {
        numbers.push_back(store->add_anchor(anchor));
    });
    for (size_t list_no = 0; list_no < index.nlist; list_no++) {
        add_list(list_no, numbers, *store);
    }
    for (size_t i = index.nlist; i < numbers.size(); i++) {
        store->release_anchor(numbers[i]);
    }
    prefer_latest(partition_, *store);
    Replacement upgraded;
    upgraded.tally.emplace(partition_.tally()).arrivals = store->held().size();
    upgraded.contents =
            std::make_unique<TQInvertedLists>(partition_.codec.layout, std::move(store));
    upgraded.states = std::move(states_);
    partition_.commit(std::move(upgraded));
}

} // namespace faiss_tq::io
