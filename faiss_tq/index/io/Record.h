// A record is a section of packed little-endian fields. Its writer and its reader are called alike,
// so one function template lists the fields for both.
#pragma once

#include <cstring>
#include <type_traits>
#include <utility>
#include <vector>

#include <faiss_tq/index/io/format.h>

namespace faiss_tq::io {

static_assert(sizeof(size_t) == 8 && sizeof(int) == 4 && sizeof(bool) == 1);

struct RecordWriter {
    std::vector<uint8_t> bytes;

    template <class... Fields>
    void operator()(const Fields&... fields) {
        (array(&fields, 1), ...);
    }

    template <class T>
    void array(const T* values, size_t n) {
        static_assert(std::is_arithmetic_v<T> || std::is_enum_v<T>);
        const size_t end = bytes.size();
        if (n > 0) {
            bytes.resize(end + n * sizeof(T));
            std::memcpy(&bytes[end], values, n * sizeof(T));
        }
    }
};

class RecordReader {
 public:
    explicit RecordReader(std::vector<uint8_t> bytes) : bytes_(std::move(bytes)) {}

    template <class... Fields>
    void operator()(Fields&... fields) {
        (array(&fields, 1), ...);
    }

    template <class T>
    void array(T* values, size_t n) {
        require(n <= left() / sizeof(T), "a section is too short for its fields");
        for (size_t i = 0; std::is_same_v<T, bool> && i < n; i++) {
            require(bytes_[position_ + i] <= 1, "a flag is neither 0 nor 1");
        }
        if (n > 0) {
            std::memcpy(values, &bytes_[position_], n * sizeof(T));
        }
        position_ += n * sizeof(T);
    }

    template <class T>
    T next() {
        T value;
        array(&value, 1);
        return value;
    }

    /// How many rows of this size make up the rest.
    size_t rows_left(size_t row_bytes) const {
        require(left() % row_bytes == 0, "a section does not hold whole rows");
        return left() / row_bytes;
    }

    void finish() const {
        require(left() == 0, "a section is too long for its fields");
    }

 private:
    size_t left() const {
        return bytes_.size() - position_;
    }

    std::vector<uint8_t> bytes_;
    size_t position_ = 0;
};

} // namespace faiss_tq::io
