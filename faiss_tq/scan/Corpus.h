#pragma once

#include <cstddef>
#include <cstdint>

#include <faiss_tq/store/Anchor.h>
#include <faiss_tq/store/CodeList.h>
#include <faiss_tq/store/RowStore.h>

namespace faiss_tq {

/// What one thread's scan reads: rows and postings, or else lists of codes.
struct Corpus {
    const RowStore* rows = nullptr;
    /// Whether `admits` can say no.
    bool filtered = false;
    /// Whether it lies in a mapped file that is likely not in memory.
    bool cold = false;

    virtual bool admits(int64_t id) const = 0;
    /// Under inner product: the lengths of the longest vectors of most lists, or of all, lie
    /// between these two, which are 0 if they are not known.
    struct Lengths {
        float least = 0, most = 0;
    };
    virtual Lengths lengths(bool /*of_all*/) const {
        return {};
    }

    // These are for a corpus without `rows`.

    /// The list, valid until another is opened.
    virtual const CodeList& open(size_t list_no) = 0;
    /// The list if it can be had for free, to prefetch from; or null.
    virtual const CodeList* peek(size_t list_no) const = 0;
    virtual Anchor anchor(size_t list_no) const = 0;

    virtual ~Corpus() = default;
};

} // namespace faiss_tq
