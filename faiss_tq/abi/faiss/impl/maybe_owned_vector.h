#pragma once

#include <memory>
#include <vector>

namespace faiss {

struct MaybeOwnedVectorOwner {
    virtual ~MaybeOwnedVectorOwner() = default;
};

/// A vector, or a view of a mapped file. We only copy one and read it.
template <class T>
class MaybeOwnedVector {
 public:
    MaybeOwnedVector(const MaybeOwnedVector& other)
        : elements_(other.data(), other.data() + other.size()) {}

    const T* data() const {
        return data_;
    }
    size_t size() const {
        return size_;
    }
    const T& operator[](size_t i) const {
        return data_[i];
    }

 private:
    bool owns_elements_ = true;
    std::vector<T> elements_;
    T* view_ = nullptr;
    size_t view_size_ = 0;
    std::shared_ptr<MaybeOwnedVectorOwner> mapping_;
    T* data_ = elements_.data();
    size_t size_ = elements_.size();
};

} // namespace faiss
