#pragma once

#include <cstddef>
#include <cstdint>

#include <faiss_tq/scan/CodeList.h>

namespace faiss_tq {

/// What one thread's scan reads.
struct Corpus {
    /// Whether `admits` can say no.
    bool filtered = false;

    /// The list, valid until the next call.
    virtual const CodeList& open(size_t list_no) = 0;
    /// The list if it can be had for free, to prefetch from; or null.
    virtual const CodeList* peek(size_t list_no) const = 0;
    /// The rotated point that the list's codes are relative to.
    virtual const float* anchor(size_t list_no) const = 0;
    virtual bool admits(int64_t id) const = 0;
    /// The rotated copy of a held vector, or null.
    virtual const float* exact(int64_t id) const = 0;

    virtual ~Corpus() = default;
};

/// A list that a query visits.
struct Probe {
    static constexpr uint32_t kWhole = UINT32_MAX;

    uint32_t list_no;
    uint32_t rows; ///< how many of its first codes count; 0 skips the probe
};

} // namespace faiss_tq
