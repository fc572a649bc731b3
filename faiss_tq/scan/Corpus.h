#pragma once

#include <cstddef>
#include <cstdint>
#include <stdexcept>

#include <faiss_tq/scan/Anchor.h>
#include <faiss_tq/scan/CodeList.h>
#include <faiss_tq/scan/Place.h>

namespace faiss_tq {

/// What one thread's scan reads.
struct Corpus {
    /// Whether `admits` can say no.
    bool filtered = false;
    /// The number of lists if they have guests, and otherwise 0.
    size_t hosts = 0;

    /// The list, valid until the next call.
    virtual const CodeList& open(size_t list_no) = 0;
    /// The list if it can be had for free, to prefetch from; or null.
    virtual const CodeList* peek(size_t list_no) const = 0;
    /// The list's guests, or null if the corpus has none. A guest is a code of signs alone, and its
    /// id is the packed Place of its vector's own code. `peek` then gives every list.
    virtual const CodeList* guests(size_t /*list_no*/) const {
        return nullptr;
    }
    virtual Anchor anchor(size_t list_no) const = 0;
    virtual void prefetch_anchor(size_t /*list_no*/) const {}
    virtual bool admits(int64_t id) const = 0;
    /// The rotated copy of a held vector, or null.
    virtual const float* exact(int64_t id) const = 0;

    /// The guests of a mapped file are not read on loading, so each is checked before it is
    /// followed.
    void check_home(Place home) const {
        if (home.list_no >= hosts || home.offset >= peek(home.list_no)->size()) {
            throw std::runtime_error("a guest refers to no entry; the index's file is damaged");
        }
    }

    virtual ~Corpus() = default;
};

} // namespace faiss_tq
