#include <faiss_tq/index/adaptive/reassign.h>

#include <algorithm>
#include <cmath>

#include <faiss_tq/index/arguments.h>
#include <faiss_tq/index/parallel.h>
#include <faiss_tq/kernels/dispatch.h>

namespace faiss_tq {

namespace {

// A code is encoded again for a centre that is this much nearer.
constexpr float kMoveGain = 0.07f;
// With a residual this many times its cell's usual one, a vector may belong far away.
constexpr float kStray = 2;
// A smaller list does not repay a router over its neighbours.
constexpr size_t kFewestForNeighbours = 32;

// Some of a plan's cells, and a router over their centres.
class Choice {
 public:
    Choice(const Codec& codec, const Plan& plan, std::vector<uint32_t> cells)
        : cells_(std::move(cells)),
          centres_(pick(plan.centres, cells_)),
          router_(
                  {&active_kernel(), centres_.width, codec.inner_product, cells_.size(),
                   centres_[0]}) {}

    size_t size() const {
        return cells_.size();
    }

    /// The k nearest cells of each of n points.
    std::vector<uint32_t> nearest(size_t n, const float* points, size_t k) const {
        std::vector<int64_t> found(n * k);
        router_.nearest(n, points, k, found.data());
        std::vector<uint32_t> chosen(found.size());
        std::transform(found.begin(), found.end(), chosen.begin(), [&](int64_t i) {
            return cells_[size_t(i)];
        });
        return chosen;
    }

 private:
    std::vector<uint32_t> cells_;
    Points centres_;
    Router router_;
};

std::vector<uint32_t> live_cells(const Plan& plan) {
    std::vector<uint32_t> live;
    for (size_t cell = 0; cell < plan.cells.size(); cell++) {
        if (!plan.cells[cell].dropped) {
            live.push_back(uint32_t(cell));
        }
    }
    return live;
}

class Reassigner {
 public:
    Reassigner(const Partition& partition, const Centroids& before, Plan& plan)
        : partition_(partition),
          index_(partition.index),
          codec_(partition.codec),
          kernel_(active_kernel()),
          lists_(*partition.own_lists()),
          before_(before),
          plan_(plan),
          all_(codec_, plan, live_cells(plan)) {}

    // Most vectors belong at most in a neighbouring cell, and one tile of centres holds those.
    void place_all(size_t list_no, const Points& points) const {
        const bool local = points.size() >= kFewestForNeighbours && all_.size() > kTileCentres;
        std::vector<uint32_t> best =
                local ? Choice(codec_, plan_, all_.nearest(1, before_[list_no], kTileCentres))
                                .nearest(points.size(), points[0], 1)
                      : nearest_of_all(points);
        Group far;
        for (uint32_t offset = 0; local && offset < points.size(); offset++) {
            const CodeScalars scalars = lists_.lists[list_no].scalars(offset);
            if (scalars.held() ||
                scalars.norm * scalars.norm > kStray * plan_.cells[best[offset]].state.spread) {
                far.push_back(offset);
            }
        }
        const std::vector<uint32_t> found = nearest_of_all(pick(points, far));
        for (size_t i = 0; i < far.size(); i++) {
            best[far[i]] = found[i];
        }
        for (size_t offset = 0; offset < points.size(); offset++) {
            place(list_no, offset, points[offset], best[offset]);
        }
    }

    void place_held(size_t list_no) const {
        const Group held = held_entries(lists_.lists[list_no]);
        Points points(codec_, held.size());
        for (size_t i = 0; i < held.size(); i++) {
            partition_.read(before_, Place::at(list_no, held[i]), points[i]);
        }
        const std::vector<uint32_t> best = nearest_of_all(points);
        for (size_t i = 0; i < held.size(); i++) {
            place(list_no, held[i], points[i], best[i]);
        }
    }

 private:
    std::vector<uint32_t> nearest_of_all(const Points& points) const {
        return all_.nearest(points.size(), points.data.data(), 1);
    }

    // Zero for a point on the centre, under either metric.
    float gap(const float* point, size_t cell) const {
        const size_t width = plan_.centres.width;
        if (codec_.inner_product) {
            return std::sqrt(kernel_.dot(point, point, width)) -
                   kernel_.dot(point, plan_.centres[cell], width);
        }
        return kernel_.distance(point, plan_.centres[cell], width);
    }

    // Whether a list's codes mean the same in a cell.
    bool keeps_codes(size_t list_no, size_t cell) const {
        return cell == list_no ? !plan_.cells[cell].reanchored
                               : plan_.cells[cell].state.anchor == lists_.cells[list_no].anchor;
    }

    void place(size_t list_no, size_t offset, const float* point, size_t cell) const {
        const CodeList& list = lists_.lists[list_no];
        const bool held = list.scalars(offset).held();
        const Plan::Cell& home = plan_.cells[list_no];
        const bool move_is_free = cell == list_no || held || home.dropped || home.reanchored ||
                                  keeps_codes(list_no, cell);
        if (!move_is_free && !(gap(point, cell) < (1 - kMoveGain) * gap(point, list_no))) {
            cell = list_no;
        }
        const bool recode = !keeps_codes(list_no, cell) || (held && plan_.release);
        if (cell == list_no && !recode) {
            return;
        }
        Departures& leaving = plan_.departures[list_no];
        leaving.offsets.push_back(uint32_t(offset));
        leaving.targets.push_back(uint32_t(cell));
        leaving.codes.resize(leaving.codes.size() + index_.code_size);
        uint8_t* code = &leaving.codes[leaving.codes.size() - index_.code_size];
        if (recode) {
            const Scaling scaling = held && !plan_.release ? Scaling::held : scaling_of(index_);
            codec_.encode(point, plan_.cells[cell].state.anchor.data(), scaling, code);
        } else {
            list.get(offset, code);
        }
    }

    const Partition& partition_;
    const IndexIVFTQ& index_;
    const Codec& codec_;
    const Kernel& kernel_;
    const TQInvertedLists& lists_;
    const Centroids& before_;
    Plan& plan_; ///< threads write to the departures of different lists
    const Choice all_;
};

} // namespace

void reassign(
        const Partition& partition, const Centroids& before, const Reviews& reviews, Plan& plan) {
    plan.departures.resize(reviews.size());
    if (!plan.release && std::none_of(reviews.begin(), reviews.end(), [](const auto& points) {
            return points.has_value();
        })) {
        return;
    }
    const Reassigner reassigner(partition, before, plan);
    parallel_slices(reviews.size(), 4, [&](size_t first, size_t count) {
        for (size_t list_no = first; list_no < first + count; list_no++) {
            if (reviews[list_no] && reviews[list_no]->size() > 0) {
                reassigner.place_all(list_no, *reviews[list_no]);
            } else if (plan.release) {
                reassigner.place_held(list_no);
            }
        }
    });
}

} // namespace faiss_tq
