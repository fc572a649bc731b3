// The lists of a vector, and its postings there.
#pragma once

#include <faiss_tq/index/partition/Partition.h>
#include <faiss_tq/kernels/AlignedVector.h>

namespace faiss_tq {

/// Up to 32 rankings, which leave their memory with the thread for the next batch.
class RankingBatch {
 public:
    static constexpr size_t kSize = 32;

    RankingBatch();
    RankingBatch(const RankingBatch&) = delete;
    ~RankingBatch();

    Ranking* data() const {
        return rankings_.get();
    }
    Ranking& operator[](size_t i) const {
        return rankings_[i];
    }

 private:
    std::unique_ptr<Ranking[]> rankings_;
};

/// Chooses the further lists of vectors. Keep one for each thread.
class Spiller {
 public:
    /// How many of a vector's nearest lists to choose among.
    static Depth depth(const Partition& partition, size_t nlist, int spill);

    Spiller(const Codec& codec, const Centroids& current);

    /// Writes `home` and up to `spill - 1` further lists, given a rotated vector's nearest ones.
    void choose(const float* vector, uint32_t home, Ranking& nearest, int spill, uint32_t* lists);

 private:
    struct Choice {
        uint32_t list_no;
        float weight; ///< of its centroid in the vector; the rest is the residual there
        float loss;
        size_t compared = 0; ///< how many of the residuals that were chosen the loss counts
    };

    /// A residual that was chosen.
    struct Direction {
        AlignedVector<float> residual;
        float of_vector;  ///< its product with the vector
        float per_square; ///< what the square of a product with it adds to a loss
    };

    Choice choice_of(uint32_t list_no, float cost) const;
    void note_direction(const float* vector, const Choice& chosen, Direction& direction) const;
    Choice take_best(size_t directions);

    CentroidView centroids_; ///< by the metric of the codes
    std::vector<Choice> choices_;
    Direction directions_[kMaxSpill - 1];
};

/// Makes the i-th posting of some placements, for a rotated vector.
void post(
        const Codec& codec,
        const float* vector,
        const Anchor& anchor,
        Placements& placements,
        size_t i);

/// Gives n stored or encoded vectors their lists in a store. read(i, rotated) writes one, and
/// returns its home list or kNone.
Placements place_from_codes(
        const Partition& partition,
        const RowStore& store,
        size_t n,
        int spill,
        size_t width,
        const std::function<uint32_t(size_t i, float* rotated)>& read);

} // namespace faiss_tq
