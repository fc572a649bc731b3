// Makes guests. The caller is writing.
#pragma once

#include <faiss_tq/index/partition/Partition.h>

namespace faiss_tq {

/// Chooses the further lists of vectors, and encodes their guests. Keep one for each thread.
class GuestMaker {
 public:
    /// How many of a vector's nearest lists to choose among.
    static size_t choices(const Partition& partition);

    /// Slots for n vectors, all empty.
    static GuestRows blank(const Codec& codec, size_t n, size_t width);

    GuestMaker(const Partition& partition, const Centroids& current);

    /// Fills one row, given a rotated vector, its home list and its n nearest lists.
    void make(
            const float* vector,
            size_t home,
            const faiss::idx_t* nearest,
            size_t n,
            GuestRows& rows,
            size_t row);

 private:
    struct Choice {
        size_t list_no;
        float weight; ///< of its centroid in the vector; the rest is the residual there
        float size;   ///< the squared residual
        float loss;
    };

    Choice choice_of(const float* vector, size_t list_no) const;

    const Partition& partition_;
    const Centroids& centroids_;
    const Kernel& kernel_;
    std::vector<Choice> choices_;
    AlignedVector<float> residual_;
};

/// Gives rows that came without guests theirs, from their codes.
void add_guests(const Partition& partition, Rows& rows);

/// Gives new guests to the vectors that upkeep has left short of some.
void restore_guests(Partition& partition);

} // namespace faiss_tq
