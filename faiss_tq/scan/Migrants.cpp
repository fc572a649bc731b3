#include <faiss_tq/scan/Migrants.h>

#include <algorithm>
#include <utility>

namespace faiss_tq {

namespace {

// Doubling would leave a quarter of the memory unused.
template <class T>
void make_room(std::vector<T>& items, size_t n) {
    items.reserve(n > items.capacity() ? n + n / 16 : 0);
}

// If there is no memory for the copy, the standard library leaves the vector as it is.
template <class T>
void give_back_room(std::vector<T>& items) noexcept {
    if (items.capacity() > items.size() + items.size() / 4) {
        items.shrink_to_fit();
    }
}

} // namespace

void Migrants::reserve(size_t rows, size_t more) {
    make_room(slots_, rows);
    slots_.resize(std::max(slots_.size(), rows), kNone);
    make_room(offsets_, size() + more);
    make_room(anchors_, size() + more);
    make_room(signs_, (size() + more) * bytes_);
}

void Migrants::put(size_t offset, Origin origin) {
    erase(offset);
    reserve(offset + 1, 1);
    slots_[offset] = uint32_t(size());
    offsets_.push_back(uint32_t(offset));
    anchors_.push_back(*origin.anchor);
    signs_.insert(signs_.end(), origin.signs, origin.signs + bytes_);
}

void Migrants::erase(size_t offset) noexcept {
    if (!find(offset)) {
        return;
    }
    const size_t slot = std::exchange(slots_[offset], kNone), last = size() - 1;
    if (slot != last) {
        offsets_[slot] = offsets_[last];
        slots_[offsets_[slot]] = uint32_t(slot);
        anchors_[slot] = std::move(anchors_[last]);
        std::copy_n(&signs_[last * bytes_], bytes_, &signs_[slot * bytes_]);
    }
    offsets_.pop_back();
    anchors_.pop_back();
    signs_.resize(last * bytes_);
}

void Migrants::follow(size_t from, size_t to) noexcept {
    if (find(from)) {
        slots_[to] = std::exchange(slots_[from], kNone);
        offsets_[slots_[to]] = uint32_t(to);
    }
}

void Migrants::trim(size_t rows) noexcept {
    slots_.resize(std::min(slots_.size(), size() > 0 ? rows : 0));
    give_back_room(slots_);
    give_back_room(offsets_);
    give_back_room(anchors_);
    give_back_room(signs_);
}

} // namespace faiss_tq
