#pragma once

#include <vector>

#include <faiss_tq/kernels/AlignedVector.h>
#include <faiss_tq/scan/AnchoredQuery.h>

namespace faiss_tq {

/// Scores one row-major code at a time with all its bits, centred on its very anchor, to the same
/// value as the scan of a plain index. It keeps its memory from one query to the next.
class CodeScorer {
 public:
    /// Takes d floats. A query that the codec does not accept costs more than any result. The
    /// context must outlive its use.
    void set_query(const ScanContext& context, const float* x);
    /// The same for a query that is rotated already, which it does not copy.
    void set_rotated(const ScanContext& context, const float* rotated);
    /// Call after either, and before `cost`. It takes a copy.
    void set_anchor(const Anchor& anchor);

    float cost(const CodeView& code) const;
    float cost(const uint8_t* code) const;

 private:
    const ScanContext* context_ = nullptr;
    const float* query_ = nullptr; ///< null if it is not accepted
    AlignedVector<float> rotated_, point_;
    Anchor anchor_;
    Frame centred_, uncentred_;
    AnchoredQuery anchored_;
};

} // namespace faiss_tq
