#pragma once

#include <optional>
#include <vector>

#include <faiss_tq/index/adaptive/Plan.h>
#include <faiss_tq/index/adaptive/Points.h>

namespace faiss_tq {

/// For each list under review, all of its vectors, by offset.
using Reviews = std::vector<std::optional<Points>>;

/// Fills in a plan's departures, once its cells are final: those of the lists under review, and of
/// the held vectors if the plan releases them. Every list that is dropped, or has a new anchor,
/// must be under review.
void reassign(
        const Partition& partition, const Centroids& before, const Reviews& reviews, Plan& plan);

} // namespace faiss_tq
