#include <faiss_tq/index/recall/filter.h>

#include <algorithm>
#include <numeric>

#include <faiss/impl/IDSelector.h>

#include <faiss_tq/index/ivf/remove.h>
#include <faiss_tq/scan/ChosenScan.h>
#include <faiss_tq/scan/StopRule.h>

namespace faiss_tq {

using faiss::idx_t;

namespace {

// The times of asking a selector about an id, and of finding an id's place, in scanned codes.
constexpr double kAsking = 3, kLookup = 8;
// Under a narrow filter many codes survive the first pass, and a scan takes this many times as
// long.
constexpr double kLooseLimit = 4;

// From a sample that ends as soon as it has shown that the share is not small.
double share_passing(const std::vector<CodeList>& lists, const faiss::IDSelector& sel) {
    constexpr size_t kVisits = 128, kEach = 8, kEnough = 16;
    size_t asked = 0, passed = 0;
    for (size_t visit = 0; visit < kVisits && (passed < kEnough || visit < kEnough); visit++) {
        const CodeList& list = lists[visit * 2654435761 % lists.size()];
        const size_t count = std::min(kEach, list.size());
        for (size_t i = 0; i < count; i++, asked++) {
            passed += sel.is_member(list.id((visit + i * list.size() / count) % list.size()));
        }
    }
    return (double(passed) + 0.5) / (double(asked) + 1);
}

// Calls take(id) for at least all ids of a table that pass. False if the selector cannot tell them.
template <class Take>
bool list_members(const faiss::IDSelector& sel, const IdTable& table, const Take& take) {
    if (const auto* array = dynamic_cast<const faiss::IDSelectorArray*>(&sel)) {
        std::for_each_n(array->ids, array->n, take);
    } else if (const auto* batch = dynamic_cast<const faiss::IDSelectorBatch*>(&sel)) {
        std::for_each(batch->set.begin(), batch->set.end(), take);
    } else if (const auto* range = dynamic_cast<const faiss::IDSelectorRange*>(&sel)) {
        for (idx_t id = std::max(range->imin, table.first());
             id < range->imax && id <= table.last(); id++) {
            take(id);
        }
    } else if (const auto* bits = dynamic_cast<const faiss::IDSelectorBitmap*>(&sel)) {
        const size_t end = std::min(bits->n, size_t(std::max<idx_t>(table.last(), 0)) / 8 + 1);
        for (size_t byte = size_t(std::max<idx_t>(table.first(), 0)) / 8; byte < end; byte += 8) {
            uint64_t word = 0;
            if (end - byte >= 8) {
                word = load<uint64_t>(bits->bitmap + byte);
            } else {
                std::memcpy(&word, bits->bitmap + byte, end - byte);
            }
            for (; word != 0; word &= word - 1) {
                take(idx_t(8 * byte) + __builtin_ctzll(word));
            }
        }
    } else {
        return false;
    }
    return true;
}

bool can_list(const faiss::IDSelector& sel) {
    return dynamic_cast<const faiss::IDSelectorBitmap*>(&sel) ||
           dynamic_cast<const faiss::IDSelectorRange*>(&sel) ||
           dynamic_cast<const faiss::IDSelectorBatch*>(&sel) ||
           dynamic_cast<const faiss::IDSelectorArray*>(&sel);
}

// By counting, which takes a fraction of std::sort's time. An array may name an id twice.
void put_in_order(std::vector<Place>& places, size_t nlist) {
    std::vector<uint32_t> starts(nlist + 1);
    for (const Place place : places) {
        starts[place.list_no + 1]++;
    }
    std::partial_sum(starts.begin(), starts.end(), starts.begin());
    std::vector<Place> sorted(places.size());
    for (const Place place : places) {
        sorted[starts[place.list_no]++] = place;
    }
    for (auto first = sorted.begin(); first != sorted.end();) {
        const auto end = sorted.begin() + starts[first->list_no];
        std::sort(first, end, [](Place a, Place b) { return a.offset < b.offset; });
        first = end;
    }
    places.assign(sorted.begin(), std::unique(sorted.begin(), sorted.end()));
}

std::vector<Place> passing_places(
        const Partition& partition, const faiss::IDSelector& sel, const IdTable* table) {
    std::vector<Place> places;
    auto take = [&](idx_t id) {
        if (const std::optional<Place> place = table->find(id)) {
            places.push_back(*place);
        }
    };
    if (table == nullptr || !list_members(sel, *table, take)) {
        places = selected_places(partition, sel);
    }
    put_in_order(places, partition.index.nlist);
    return places;
}

} // namespace

std::optional<std::vector<Place>> places_to_score(
        const Partition& partition,
        const faiss::IDSelector& sel,
        const Efforts& efforts,
        size_t k) {
    const TQInvertedLists* own = partition.own_lists();
    if (own == nullptr || partition.index.ntotal == 0) {
        return std::nullopt;
    }
    const auto total = double(partition.index.ntotal), nlist = double(own->nlist);
    auto probing = [&](double share) {
        const double lists = std::min<double>(efforts.at(StopRule::overall_rank(k, share)), nlist);
        return kLooseLimit * lists * (partition.spill() * total / nlist + kListPrice);
    };
    // An array answers for one id by walking all of its own, so it is never probed under.
    const bool is_array = dynamic_cast<const faiss::IDSelectorArray*>(&sel) != nullptr;
    const double share = is_array ? 0 : share_passing(own->lists, sel);
    const double budget = probing(share), listing = kLookup * share * total;
    if (!is_array && (can_list(sel) ? 2 * listing : kAsking * total) > budget) {
        return std::nullopt;
    }
    std::shared_ptr<const IdTable> table = can_list(sel) ? own->id_table() : nullptr;
    if (table && !table->is_usable()) {
        table = nullptr;
    }
    if (!is_array && !table && kAsking * total > budget) {
        return std::nullopt;
    }
    std::vector<Place> places = passing_places(partition, sel, table.get());
    if (!is_array && double(ChosenScan::cost(places)) > probing(double(places.size()) / total)) {
        return std::nullopt;
    }
    return places;
}

} // namespace faiss_tq
