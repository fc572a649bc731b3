#include <faiss_tq/index/io/adaptation.h>

#include <algorithm>
#include <unordered_map>
#include <utility>

#include <faiss_tq/kernels/dispatch.h>

namespace faiss_tq::io {

namespace {

template <class Record, class Counts>
void adaptation_fields(Record& record, Counts& tally) {
    record(tally.base_nlist, tally.changes, tally.holds_all_exactly);
}

template <class Record, class Cell>
void cell_fields(Record& record, Cell& cell) {
    record(cell.spread, cell.inflow, cell.arrivals, cell.changes, cell.misplaced, cell.peak);
}

SharedAnchor read_anchor(RecordReader& record, const Codec& codec) {
    std::vector<float> point(codec.layout.padded_d);
    record.array(point.data(), codec.layout.d);
    SharedAnchor anchor(point.data(), active_kernel(), point.size());
    // Rounding may take a rotated vector a little past the longest that `add` accepts.
    require(anchor.view().norm <= 2 * Codec::kMaxNorm, "an anchor is not finite");
    return anchor;
}

void write_held(SectionWriter& out, const Partition& partition) {
    std::vector<int64_t> ids;
    for (const auto& copy : partition.held()) {
        ids.push_back(copy.first);
    }
    std::sort(ids.begin(), ids.end());
    RecordWriter held;
    for (const int64_t id : ids) {
        held(id);
        held.array(partition.held().at(id).data(), partition.codec.layout.d);
    }
    out.record("HELD", held);
}

HeldVectors read_held(SectionReader& in, const CodeLayout& layout) {
    HeldVectors copies;
    RecordReader held = in.record("HELD");
    for (size_t count = held.rows_left(8 + 4 * layout.d); count > 0; count--) {
        const auto [copy, fresh] = copies.try_emplace(held.next<int64_t>(), layout.padded_d);
        require(fresh, "a vector is held twice");
        held.array(copy->second.data(), layout.d);
    }
    return copies;
}

// The lists' anchors have the lists' numbers. Each other anchor is written where it is first named.
void write_migrants(SectionWriter& out, const Partition& partition) {
    const CodeLayout& layout = partition.codec.layout;
    std::unordered_map<const float*, uint32_t> numbers;
    for (size_t list_no = 0; list_no < partition.cells().size(); list_no++) {
        numbers.try_emplace(partition.cells()[list_no].anchor.point(), uint32_t(list_no));
    }
    auto next_number = uint32_t(partition.cells().size());
    RecordWriter record;
    for (const CodeList& list : partition.own_lists()->lists) {
        record(uint32_t(list.migrants() ? list.migrants()->size() : 0));
        for (uint32_t offset = 0; list.migrants() && offset < list.size(); offset++) {
            if (const Origin origin = list.origin(offset)) {
                const auto [known, fresh] =
                        numbers.try_emplace(origin.anchor->point(), next_number);
                next_number += fresh;
                record(offset, known->second);
                record.array(origin.anchor->point(), fresh ? layout.d : 0);
                record.array(origin.signs, layout.of_signs().code_size);
            }
        }
    }
    out.record("MIGR", record);
}

std::vector<std::unique_ptr<Migrants>> read_migrants(
        SectionReader& in, const Partition& partition, const std::vector<CellState>& cells) {
    const CodeLayout signs_alone = partition.codec.layout.of_signs();
    std::vector<SharedAnchor> anchors;
    for (const CellState& cell : cells) {
        anchors.push_back(cell.anchor);
    }
    std::vector<std::unique_ptr<Migrants>> of_lists;
    std::vector<uint8_t> signs(signs_alone.code_size);
    RecordReader record = in.record("MIGR");
    for (const CodeList& list : partition.own_lists()->lists) {
        Migrants migrants(partition.codec.layout);
        auto count = record.next<uint32_t>();
        require(count <= list.size(), "a list has more migrants than entries");
        migrants.reserve(count > 0 ? list.size() : 0, count);
        for (; count > 0; count--) {
            const auto offset = record.next<uint32_t>(), number = record.next<uint32_t>();
            require(offset < list.size() && !migrants.find(offset) && number <= anchors.size(),
                    "a migrant refers to no entry, or to no anchor");
            if (number == anchors.size()) {
                anchors.push_back(read_anchor(record, partition.codec));
            }
            record.array(signs.data(), signs.size());
            require(Codec::accepts(signs_alone.scalars(signs.data())),
                    "a migrant's scalars are out of range");
            migrants.put(offset, {&anchors[number], signs.data()});
        }
        of_lists.push_back(
                migrants.size() > 0 ? std::make_unique<Migrants>(std::move(migrants)) : nullptr);
    }
    record.finish();
    return of_lists;
}

} // namespace

bool has_migrants(const Partition& partition) {
    const TQInvertedLists* own = partition.own_lists();
    return own && std::any_of(own->lists.begin(), own->lists.end(), [](const CodeList& list) {
               return list.migrants() && list.migrants()->size() > 0;
           });
}

void write_adaptation(SectionWriter& out, const Partition& partition) {
    RecordWriter cells;
    adaptation_fields(cells, partition.tally());
    cells(partition.cells().size());
    for (const CellState& cell : partition.cells()) {
        cell_fields(cells, cell);
        cells.array(cell.anchor.point(), partition.codec.layout.d);
    }
    out.record("CELL", cells);
    write_held(out, partition);
    if (out.version() >= 2) {
        write_migrants(out, partition);
    }
}

void read_adaptation(SectionReader& in, Partition& partition) {
    require(partition.own_lists() != nullptr, "an adaptive index has lists of another kind");
    Replacement state;
    state.cells.emplace();
    RecordReader cells = in.record("CELL");
    adaptation_fields(cells, state.tally.emplace(partition.tally()));
    in.check_count("the nlist that was asked for", state.tally->base_nlist);
    for (auto count = cells.next<size_t>(); count > 0; count--) {
        CellState& cell = state.cells->emplace_back();
        cell_fields(cells, cell);
        cell.anchor = read_anchor(cells, partition.codec);
    }
    cells.finish();
    state.held = read_held(in, partition.codec.layout);
    if (in.version() >= 2) {
        state.migrants = read_migrants(in, partition, *state.cells);
    }
    partition.commit(std::move(state));
}

} // namespace faiss_tq::io
