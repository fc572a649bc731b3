// Partition: reading. commit.cpp has the writing, and route.cpp the choice of lists.
#include <faiss_tq/index/partition/Partition.h>

#include <algorithm>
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

const std::vector<CellState>& Partition::cells() const {
    static const std::vector<CellState> none;
    // `check_whole` vouches for the type, and a scan asks for every list.
    return index.adaptive ? static_cast<const TQInvertedLists*>(index.invlists)->cells : none;
}

bool Partition::has_centroids() const {
    const faiss::Index* quantizer = index.quantizer;
    return quantizer != nullptr && quantizer->is_trained &&
           size_t(quantizer->ntotal) == index.nlist;
}

void Partition::check_usable() const {
    check_whole();
    const TQInvertedLists* own = own_lists();
    if (own == nullptr || own->guests.spill() == 1) {
        return;
    }
    if (!index.by_residual) {
        throw FaissException("spill needs by_residual; turn that on again, or set spill to 1");
    }
    if (own->guests_are_stale) {
        throw FaissException(
                "the inverted lists were changed directly, which left their guests out of date; "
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
    if (!has_centroids() && !(index.adaptive && quantizer->ntotal == 0 && cells().empty())) {
        throw FaissException(
                "the index is not trained: its quantizer holds " +
                std::to_string(quantizer->ntotal) + " of " + std::to_string(index.nlist) +
                " centroids. Call train first.");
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

Place Partition::place_of(idx_t id) const {
    const faiss::DirectMap& map = index.direct_map;
    if (map.no()) {
        throw FaissException(
                "direct map not initialized; call make_direct_map, or set_direct_map_type with "
                "DirectMap.Hashtable if ids are chosen or removed");
    }
    idx_t packed = -1;
    if (size_t(id) < map.array.size()) {
        packed = map.array[size_t(id)];
    } else if (const auto slot = map.hashtable.find(id); slot != map.hashtable.end()) {
        packed = slot->second;
    }
    if (packed < 0) {
        throw FaissException("id " + std::to_string(id) + " is not found in the index");
    }
    const Place place = Place::unpack(packed);
    if (place.list_no >= index.nlist || place.offset >= index.invlists->list_size(place.list_no) ||
        index.invlists->get_single_id(place.list_no, place.offset) != id) {
        throw FaissException(
                "the direct map is out of date, as the lists were changed directly; turn it off "
                "and on again");
    }
    return place;
}

Place Partition::find_place(idx_t id) const {
    const std::shared_ptr<const IdTable> table = own_lists()->id_table();
    std::optional<Place> found = table->find(id);
    for (size_t list_no = 0; !table->is_usable() && !found && list_no < index.nlist; list_no++) {
        const CodeList& list = own_lists()->lists[list_no];
        for (size_t offset = 0; offset < list.size(); offset++) {
            found = list.id(offset) == id ? Place::at(list_no, offset) : found;
        }
    }
    if (!found) {
        throw FaissException("id " + std::to_string(id) + " is not found in the index");
    }
    return *found;
}

const float* Partition::anchor(const Centroids& current, size_t list_no) const {
    if (const std::vector<CellState>& states = cells(); !states.empty()) {
        return states[list_no].anchor.point();
    }
    return index.by_residual ? current[list_no] : codec.origin();
}

void Partition::read(const Centroids& current, Place place, float* rotated) const {
    const TQInvertedLists* own = own_lists();
    if (own == nullptr) {
        faiss::InvertedLists::ScopedCodes code(index.invlists, place.list_no, place.offset);
        codec.decode(code.get(), anchor(current, place.list_no), rotated);
        return;
    }
    const CodeList& list = own->lists[place.list_no];
    if (list.scalars(place.offset).held()) {
        if (const auto copy = held_.find(list.id(place.offset)); copy != held_.end()) {
            std::copy(copy->second.begin(), copy->second.end(), rotated);
            return;
        }
    }
    uint8_t code[kMaxDimension + sizeof(CodeScalars)];
    const SharedAnchor* first = list.get_as_made(place.offset, code);
    codec.decode(code, first ? first->point() : anchor(current, place.list_no), rotated);
}

void Partition::reconstruct(const Centroids& current, Place place, float* x) const {
    float rotated[kMaxDimension];
    read(current, place, rotated);
    codec.rotation.invert(rotated, x);
}

} // namespace faiss_tq
