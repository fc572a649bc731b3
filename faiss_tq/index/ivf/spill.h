// Makes guests. The caller is writing.
#pragma once

#include <faiss_tq/index/partition/Partition.h>

namespace faiss_tq {

/// Chooses the further lists of vectors, and encodes their guests. Keep one for each thread.
class GuestMaker {
 public:
    /// How many of a vector's nearest lists to choose among.
    static Depth depth(const Partition& partition);

    /// Slots for n vectors, all empty.
    static GuestRows blank(const Codec& codec, size_t n, size_t width);

    GuestMaker(const Partition& partition, const Centroids& current);

    /// Fills one row, given a rotated vector, its home list and its nearest lists.
    void make(const float* vector, size_t home, Ranking& nearest, GuestRows& rows, size_t row);

 private:
    struct Choice {
        size_t list_no;
        float weight; ///< of its centroid in the vector; the rest is the residual there
        float loss;
        size_t compared = 0; ///< how many of the residuals that were chosen the loss counts
    };

    /// A residual that was chosen, at unit length.
    struct Direction {
        AlignedVector<float> unit;
        float of_vector; ///< the vector's component along it
    };

    Choice choice_of(size_t list_no, float cost) const;
    void note_direction(const float* vector, const Choice& chosen, Direction& direction) const;
    Choice take_best(size_t directions);

    const Partition& partition_;
    const Centroids& centroids_;
    const Centres centres_; ///< the same, by the metric of the codes
    std::vector<Choice> choices_;
    Direction directions_[kMaxSpill - 1];
};

/// Gives rows that came without guests theirs, from their codes.
void add_guests(const Partition& partition, Rows& rows);

/// Gives new guests to the vectors that upkeep has left short of some.
void restore_guests(Partition& partition);

} // namespace faiss_tq
