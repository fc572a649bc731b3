// The spill and the number of lists that an IVFauto chooses. It knows nothing of vectors or FAISS.
#pragma once

#include <array>
#include <cstddef>

namespace faiss_tq {

/// The most that an IVFauto takes, and what it starts with.
constexpr int kAutoSpill = 3;

/// How far down a query's lists its neighbours lie, and what follows from that.
struct Shape {
    static constexpr size_t kSteps = 32, kStepsPerDoubling = 3;

    /// By spill, the weight of the neighbours that are met within 2^(step / 3) lists and no sooner.
    std::array<std::array<float, kSteps>, kAutoSpill> met = {};
    /// The lists to aim at, over the root of the number of vectors.
    float lists_per_root = 4;

    /// Counts a neighbour that is first met at a rank, from 0, with some spill.
    void count(int spill, size_t rank);
    void fade(float kept);

    size_t nlist_for(size_t vectors) const;

    /// Whether the homes of a query's neighbours lie over a good share of the lists, or that is not
    /// known. Searches then gain most from care over each vector's further lists.
    bool is_scattered(size_t nlist) const;

    /// Sets `lists_per_root`, and returns the spill, that make a search quickest. It takes fewer
    /// lists or postings unless more gain clearly. `spill` is the present one, which may be fixed.
    /// An index that `is_new` has yet to take the vectors, and can change at no cost.
    int choose(
            size_t d,
            size_t vectors,
            size_t nlist,
            int spill,
            bool spill_is_fixed,
            bool is_new = false);
};

} // namespace faiss_tq
