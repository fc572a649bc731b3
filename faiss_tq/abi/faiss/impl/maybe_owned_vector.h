#pragma once

#include <memory>
#include <utility>
#include <vector>

namespace faiss {

struct MaybeOwnedVectorOwner {
    virtual ~MaybeOwnedVectorOwner() = default;
};

/// A vector, or a view of a mapped file. We only read, copy, resize and replace one.
template <class T>
class MaybeOwnedVector {
 public:
    bool is_owned = true;

    MaybeOwnedVector(const MaybeOwnedVector& other)
        : elements_(other.data(), other.data() + other.size()) {}

    MaybeOwnedVector& operator=(std::vector<T>&& elements) {
        is_owned = true;
        elements_ = std::move(elements);
        view_ = nullptr;
        view_size_ = 0;
        mapping_.reset();
        data_ = elements_.data();
        size_ = elements_.size();
        return *this;
    }

    /// For one that is owned.
    void resize(size_t count) {
        elements_.resize(count);
        data_ = elements_.data();
        size_ = elements_.size();
    }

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
    std::vector<T> elements_;
    T* view_ = nullptr;
    size_t view_size_ = 0;
    std::shared_ptr<MaybeOwnedVectorOwner> mapping_;
    T* data_ = elements_.data();
    size_t size_ = elements_.size();
};

} // namespace faiss
