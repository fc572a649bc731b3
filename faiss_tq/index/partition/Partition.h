#pragma once

#include <memory>
#include <vector>

#include <faiss_tq/index/IndexIVFTQ.h>
#include <faiss_tq/index/IndexLock.h>
#include <faiss_tq/index/partition/Centroids.h>
#include <faiss_tq/index/partition/Change.h>
#include <faiss_tq/index/recall/Calibration.h>
#include <faiss_tq/scan/Ranking.h>

namespace faiss_tq {

/** The one owner of an IndexIVFTQ's state: lists, centroids and anchors, guests, held copies, the
 * direct map and the counts. Not part of the stable interface.
 *
 * FAISS's generic code looks for some of these in faiss::IndexIVF's fields, so they lie there. Only
 * `commit` writes any of them. The caller of the other functions holds the lock, to read or write.
 */
class Partition {
 public:
    using idx_t = faiss::idx_t;

    explicit Partition(IndexIVFTQ& owner);

    static Partition& of(IndexIVFTQ& index) {
        return *index.partition_;
    }
    static const Partition& of(const IndexIVFTQ& index) {
        return *index.partition_;
    }

    const IndexIVFTQ& index;
    const Codec& codec;
    mutable IndexLock lock;
    mutable Calibration calibration;
    /// Where refreshes find exact vectors by default.
    std::shared_ptr<const VectorSource> exact_source;
    /// Whether the user has been told that a recall target leaves nprobe unused.
    mutable std::atomic<bool> told_of_nprobe{false};

    /// Carries a change out, for a caller that is writing. Searches are kept out only meanwhile. If
    /// it throws, nothing has changed.
    void commit(Change change);

    /// `invlists` if they are in the scan's layout, and otherwise null.
    const TQInvertedLists* own_lists() const {
        const faiss::InvertedLists* lists = index.invlists;
        const bool usual = lists != nullptr && &typeid(*lists) == &typeid(TQInvertedLists);
        return usual ? static_cast<const TQInvertedLists*>(lists)
                     : dynamic_cast<const TQInvertedLists*>(lists);
    }
    int spill() const {
        const TQInvertedLists* own = own_lists();
        return own ? own->guests.spill() : 1;
    }
    /// One for each list of an adaptive index that has had a vector; otherwise none.
    const std::vector<CellState>& cells() const;
    const HeldVectors& held() const {
        return held_;
    }
    const Tally& tally() const {
        return tally_;
    }

    /// About the memory of the codes and the held copies.
    size_t rough_bytes() const {
        return size_t(index.ntotal) * index.code_size +
               held_.size() * codec.layout.padded_d * sizeof(float);
    }

    /// Whether the quantizer holds nlist centroids.
    bool has_centroids() const;
    /// Throws unless the index is whole, and trained or adaptive.
    void check_whole() const;
    /// `check_whole`, and the same for its guests.
    void check_usable() const;
    /// Throws if the index is adaptive, naming the operation.
    void check_frozen(const char* operation) const;
    /// Throws unless each of n list numbers is below nlist and at least `lowest`.
    void check_lists(size_t n, const idx_t* list_nos, idx_t lowest) const;

    /// How many lists a search visits: at most nlist, and a steady share of an adaptive index.
    size_t lists_to_probe(size_t asked) const;
    /// Writes the nearest list of n vectors, given both as they came and rotated.
    std::shared_ptr<const Centroids> nearest_lists(
            size_t n, const float* x, const float* rotated, idx_t* list_nos) const;
    /// Starts their rankings, which refer to `rotated` and to the centroids.
    std::shared_ptr<const Centroids> rank_lists(
            size_t n,
            const float* x,
            const float* rotated,
            Depth depth,
            Ranking* rankings,
            const ScanSettings& settings = {},
            const faiss::SearchParameters* quantizer_params = nullptr) const;
    /// Centroids that are right for n lists, or for all.
    std::shared_ptr<const Centroids> centroids_of(size_t n, const idx_t* list_nos) const;
    std::shared_ptr<const Centroids> all_centroids() const;

    /// Whether an id may be in the index twice. A hashtable map knows of only one of its entries.
    bool may_repeat_ids() const {
        return index.direct_map.type != faiss::DirectMap::Array &&
               index.direct_map.hashtable.size() != size_t(index.ntotal);
    }
    /// Where the direct map has an id. Throws if there is no map, or no such id.
    Place place_of(idx_t id) const;
    /// The same without a map, for an index with its own lists.
    Place find_place(idx_t id) const;
    /// The rotated point that a list's codes, but for its migrants', are relative to.
    const float* anchor(const Centroids& current, size_t list_no) const;
    /// The rotated vector of an entry: its exact copy if one is held, or else its decoded code.
    void read(const Centroids& current, Place place, float* rotated) const;
    /// `read`, rotated back to d floats.
    void reconstruct(const Centroids& current, Place place, float* x) const;

 private:
    // Each takes all the memory that it needs before it changes anything.
    void apply(Addition& addition);
    void apply(Removal& removal);
    void apply(Reshape& reshape);
    void apply(Rehousing& rehousing);
    void apply(Replacement& replacement);
    void apply(Tally& tally) {
        tally_ = tally;
    }
    void apply(Training& training);
    void apply(Clearing& clearing);

    TQInvertedLists* writable_lists() {
        return const_cast<TQInvertedLists*>(own_lists());
    }
    size_t append_entry(const Addition& addition, size_t row);
    void append_rows(Addition& addition);
    void replace_rows(Addition& addition);
    void welcome(Addition& addition, size_t row) noexcept;
    void move_entries(const std::vector<Departures>& departures);
    std::vector<uint32_t> prepare_cuts(
            const std::vector<Place>& places, const std::vector<idx_t>& ids);
    void trim(const std::vector<uint32_t>& list_nos) noexcept;
    void close_gaps(const std::vector<idx_t>& gaps, std::vector<HeldVectors::node_type>& room);
    void record_place(idx_t id, Place place);
    void record_move(idx_t id, Place from, Place to);
    void cut_entry(Place place);
    void remove_entry(Place place);
    void replace_centroids(const std::vector<float>& centroids);

    faiss::IndexIVF& fields_;
    mutable CentroidCache centroids_;
    HeldVectors held_;
    Tally tally_;
    /// The quantizer that the last refresh replaced: a caller may still point to it.
    std::unique_ptr<faiss::Index> replaced_quantizer_;
};

} // namespace faiss_tq
