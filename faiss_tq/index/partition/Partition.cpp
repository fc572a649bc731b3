// Partition: reading. commit.cpp has the writing, and route.cpp the choice of lists.
#include <faiss_tq/index/partition/Partition.h>

#include <algorithm>
#include <numeric>
#include <string>

#include <faiss/impl/FaissException.h>

#include <faiss_tq/index/arguments.h>

namespace faiss_tq {

using faiss::FaissException;

Partition::Partition(IndexIVFTQ& owner) : index(owner), codec(*owner.codec), fields_(owner) {
    fields_.invlists = new TQInvertedLists(index.nlist, codec.layout);
    fields_.own_invlists = true;
    fields_.is_trained = index.is_trained || index.adaptive;
    tally_.base_nlist = index.nlist;
}

const std::vector<ListState>& Partition::states() const {
    static const std::vector<ListState> none;
    return index.adaptive && has_own_lists() ? own_lists()->states_ : none;
}

bool Partition::has_centroids() const {
    const faiss::Index* quantizer = index.quantizer;
    return quantizer != nullptr && quantizer->is_trained &&
           size_t(quantizer->ntotal) == index.nlist;
}

void Partition::check_usable() const {
    check_whole();
    if (spill() == 1) {
        return;
    }
    if (!index.by_residual) {
        throw FaissException("spill needs by_residual; turn that on again, or set spill to 1");
    }
    if (lost_postings()) {
        throw FaissException(
                "the inverted lists were changed directly, which dropped their further postings; "
                "set spill again");
    }
}

void Partition::check_whole() const {
    check_unchanged(index, codec);
    const faiss::Index* quantizer = index.quantizer;
    const faiss::InvertedLists* lists = index.invlists;
    if (quantizer == nullptr || quantizer->d != index.d) {
        throw FaissException("the coarse quantizer is missing, or has another dimension");
    }
    if (lists == nullptr || lists->nlist != index.nlist ||
        lists->code_size != codec.layout.code_size || index.code_size != lists->code_size) {
        throw FaissException("the inverted lists are missing, or do not match nlist and code_size");
    }
    if (index.adaptive && (!own_lists() || !index.by_residual || !is_plain_flat(*quantizer))) {
        throw FaissException(
                "an adaptive index needs its own inverted lists, a flat quantizer and by_residual");
    }
    if (!has_centroids() && !(index.adaptive && quantizer->ntotal == 0 && states().empty())) {
        throw FaissException(
                "the index is not trained: its quantizer holds " +
                std::to_string(quantizer->ntotal) + " of " + std::to_string(index.nlist) +
                " centroids. " +
                (tally_.chooses_nlist ? "An IVFauto draws its own, so leave its quantizer alone."
                                      : "Call train first."));
    }
    if (!has_centroids() && stored() > 0) {
        throw FaissException(
                "codes were written into the inverted lists of an index that has no centroids "
                "yet; call reset, and add the vectors");
    }
}

void Partition::check_frozen(const char* operation) const {
    if (index.adaptive) {
        throw FaissException(
                std::string(operation) +
                " is not supported on an adaptive index, whose lists and "
                "centroids keep changing. Use " +
                codec.spelling() + " without _adaptive.");
    }
}

void Partition::check_lists(size_t n, const idx_t* list_nos, idx_t lowest) const {
    if (n > 0 && list_nos == nullptr) {
        throw FaissException("the list numbers are null");
    }
    for (size_t i = 0; i < n; i++) {
        if (list_nos[i] < lowest || list_nos[i] >= idx_t(index.nlist)) {
            throw FaissException(
                    "there is no list " + std::to_string(list_nos[i]) + "; nlist is " +
                    std::to_string(index.nlist));
        }
    }
}

size_t Partition::bytes() const {
    const CodeLayout& layout = codec.layout;
    // In the quantizer, rotated, and rounded for the routers; and the fields of a list.
    size_t sum = index.nlist * (10 * layout.padded_d + 150) +
                 index.direct_map.array.size() * sizeof(idx_t) +
                 index.direct_map.hashtable.size() * 5 * sizeof(idx_t);
    if (const RowStore* store = rows()) {
        constexpr size_t kIdBytes = sizeof(idx_t) + 7;
        sum += store->ids().end() * (store->layout.size + store->width() * 4 + kIdBytes) +
               store->anchors().size() * (layout.padded_d + 2 * kCacheLine) +
               held() * layout.padded_d * sizeof(float);
        for (const PostingList& list : store->lists()) {
            for (const PostingPage& page : list.pages()) {
                sum += page.bytes();
            }
        }
        return sum;
    }
    for (size_t list_no = 0; index.invlists != nullptr && list_no < index.nlist; list_no++) {
        sum += round_up(list_size(list_no), kBlockRows) * (index.code_size + sizeof(idx_t));
    }
    return sum;
}

size_t Partition::stored() const {
    return rows() ? rows()->ids().size() : index.invlists ? index.invlists->compute_ntotal() : 0;
}

std::vector<Slot> Partition::entries(size_t list_no) const {
    if (rows() != nullptr) {
        return rows()->slots_in(list_no, true);
    }
    std::vector<Slot> slots(index.invlists->list_size(list_no));
    std::iota(slots.begin(), slots.end(), Place::at(list_no, 0).slot());
    return slots;
}

Slot Partition::slot_at(Place place) const {
    const auto guard = rows() ? own_lists()->hold_rows() : TQInvertedLists::Guard();
    return rows() ? own_lists()->homes(place.list_no)[place.offset] : place.slot();
}

Place Partition::place_of(Slot slot) const {
    if (rows() == nullptr) {
        return Place::unpack(slot);
    }
    const std::vector<Slot> homes = entries(home_of(slot));
    const auto offset = size_t(std::find(homes.begin(), homes.end(), slot) - homes.begin());
    return Place::at(home_of(slot), offset);
}

Partition::idx_t Partition::id_of(Slot slot) const {
    const auto [list_no, offset] = Place::unpack(slot);
    return rows() ? rows()->ids()[slot] : index.invlists->get_single_id(list_no, offset);
}

void Partition::for_each_entry(const std::function<void(Slot, idx_t)>& take) const {
    if (const RowStore* store = rows()) {
        for (size_t slot = 0; slot < store->ids().end(); slot++) {
            if (store->ids().has(slot)) {
                take(slot, store->ids()[slot]);
            }
        }
        return;
    }
    for (size_t list_no = 0; list_no < index.invlists->nlist; list_no++) {
        faiss::InvertedLists::ScopedIds ids(index.invlists, list_no);
        for (size_t offset = 0, size = index.invlists->list_size(list_no); offset < size;
             offset++) {
            take(Place::at(list_no, offset).slot(), ids[offset]);
        }
    }
}

void Partition::check_direct_map(const char* otherwise) const {
    if (index.direct_map.no() && !tally_.chooses_nlist) {
        throw FaissException(
                std::string(otherwise) +
                "; call make_direct_map, or set_direct_map_type with DirectMap.Hashtable if ids "
                "are chosen or removed");
    }
}

bool Partition::direct_map_is_emptied() const {
    const faiss::DirectMap& map = index.direct_map;
    const bool had_rows = rows() || lost_postings() || !states().empty();
    return had_rows && index.ntotal > 0 && !map.no() && map.array.empty() && map.hashtable.empty();
}

faiss::DirectMap Partition::direct_map_for(faiss::DirectMap::Type type) const {
    faiss::DirectMap map;
    map.set_type(type, index.invlists, size_t(index.ntotal));
    // Of an id's several entries FAISS takes that of the last list, and `slot_of` the latest.
    const bool repeats = rows() && !map.hashtable.empty() && map.hashtable.size() < stored();
    for (size_t list_no = 0; repeats && list_no < index.nlist; list_no++) {
        const std::vector<Slot> homes = entries(list_no);
        for (size_t offset = 0; offset < homes.size(); offset++) {
            if (const idx_t id = id_of(homes[offset]); slot_of(id) == homes[offset]) {
                map.hashtable[id] = Place::at(list_no, offset).packed();
            }
        }
    }
    return map;
}

// FAISS's map is kept for a plain index alone.
std::optional<Slot> Partition::in_direct_map(idx_t id) const {
    const faiss::DirectMap& map = index.direct_map;
    idx_t packed = -1;
    if (size_t(id) < map.array.size()) {
        packed = map.array[size_t(id)];
    } else if (const auto entry = map.hashtable.find(id); entry != map.hashtable.end()) {
        packed = entry->second;
    }
    if (packed < 0) {
        return std::nullopt;
    }
    const Place place = Place::unpack(Slot(packed));
    if (place.list_no >= index.nlist || place.offset >= index.invlists->list_size(place.list_no) ||
        index.invlists->get_single_id(place.list_no, place.offset) != id) {
        throw FaissException(
                "the direct map is out of date, as the lists were changed directly; turn it off "
                "and on again");
    }
    return place.slot();
}

Slot Partition::slot_of(idx_t id) const {
    std::optional<Slot> slot;
    if (rows() == nullptr && !index.direct_map.no() && !direct_map_is_emptied()) {
        slot = in_direct_map(id);
    } else if (const uint32_t mapped = id_map().find(id); mapped != kNone) {
        slot = mapped_entry(mapped);
    }
    if (!slot) {
        throw FaissException("id " + std::to_string(id) + " is not found in the index");
    }
    return *slot;
}

// A hashtable knows of only one of the entries of an id that is in the index twice.
bool Partition::direct_map_has_all() const {
    const faiss::DirectMap& map = index.direct_map;
    return rows() == nullptr && !map.no() && !direct_map_is_emptied() &&
           (map.type == faiss::DirectMap::Array || map.hashtable.size() == size_t(index.ntotal));
}

bool Partition::can_find() const {
    return rows() || direct_map_has_all() || (has_own_lists() && own_lists()->has_place_map_);
}

void Partition::find(idx_t id, std::vector<Slot>& slots) const {
    if (!direct_map_has_all() || (has_own_lists() && own_lists()->has_place_map_)) {
        id_map().find(id, [&](uint32_t slot) { return slots.push_back(mapped_entry(slot)), true; });
    } else if (const std::optional<Slot> slot = in_direct_map(id)) {
        slots.push_back(*slot);
    }
}

Anchor Partition::anchor(const Centroids& current, size_t list_no) const {
    if (rows() != nullptr) {
        return rows()->anchor_of_list(list_no);
    }
    if (index.adaptive && !kept_anchors().empty()) {
        return kept_anchors()[list_no].view();
    }
    const float* point = index.by_residual ? current[list_no] : codec.origin();
    return {point, nullptr, point, 0, index.by_residual ? current.view().norms[list_no] : 0, 0};
}

void Partition::read(const Centroids& current, Slot slot, float* rotated) const {
    if (rows() != nullptr) {
        return rows()->read(slot, rotated);
    }
    const auto [list_no, offset] = Place::unpack(slot);
    faiss::InvertedLists::ScopedCodes code(index.invlists, list_no, offset);
    codec.decode(code.get(), anchor(current, list_no).point, rotated);
}

void Partition::reconstruct(const Centroids& current, Slot slot, float* x) const {
    float rotated[kMaxDimension];
    read(current, slot, rotated);
    codec.rotation.invert(rotated, x);
}

std::unique_ptr<TQInvertedLists> Partition::rows_as_pages() const {
    const auto pool = std::make_shared<PagePool>(codec.layout);
    return std::make_unique<TQInvertedLists>(pool, own_lists()->rows_as_pages(pool));
}

} // namespace faiss_tq
