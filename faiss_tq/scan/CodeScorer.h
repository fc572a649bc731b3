#pragma once

#include <vector>

#include <faiss_tq/scan/ListQuery.h>
#include <faiss_tq/scan/Page.h>

namespace faiss_tq {

/// Scores one code at a time with all its bits, to the same value as the scan does. Scores are as
/// FAISS reports them: squared distances, or inner products.
class CodeScorer {
 public:
    explicit CodeScorer(const ScanContext& context);

    /// Takes d floats. A query that the codec does not accept scores worse than any result.
    void set_query(const float* x);
    /// Call after `set_query`.
    void set_anchor(const float* anchor);

    float score(const Page& page, size_t row) const;
    float score(const uint8_t* code) const;

 private:
    ScanContext context_;
    std::vector<float> rotated_;
    bool accepted_ = false;
    ListQuery query_;
    mutable std::vector<uint8_t> one_row_;
};

} // namespace faiss_tq
