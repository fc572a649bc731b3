// Reads what versions 1 and 2 keep beside the pages of a spilled or an adaptive index, and turns it
// all into rows and postings.
#pragma once

#include <unordered_map>
#include <vector>

#include <faiss_tq/index/io/SectionReader.h>
#include <faiss_tq/index/partition/Partition.h>
#include <faiss_tq/kernels/AlignedVector.h>

namespace faiss_tq::io {

class Upgrade {
 public:
    /// The partition has its pages already.
    Upgrade(SectionReader& in, Partition& partition) : in_(in), partition_(partition) {}

    /// CELL, HELD and MIGR.
    void read_adaptation();
    /// The pages of the further postings.
    void read_guests(int spill);
    /// Nothing happens to a plain index.
    void finish();

 private:
    /// An entry whose code is relative to another anchor than its list's.
    struct Migrant {
        uint32_t anchor;
        std::vector<uint8_t> signs; ///< and scalars, which replace those in the page
    };

    void read_anchor(RecordReader& record, float spread);
    void read_migrants();
    std::vector<OwnedAnchor> make_anchors() const;
    void add_list(size_t list_no, const std::vector<uint32_t>& numbers, RowStore& store);

    SectionReader& in_;
    Partition& partition_;
    std::vector<ListState> states_;
    /// Those of the lists, and then those that only migrants have.
    std::vector<AlignedVector<float>> anchors_;
    std::vector<float> spreads_;
    std::unordered_map<int64_t, std::vector<float>> held_;
    std::unordered_map<Slot, Migrant> migrants_;
    /// For each list, the further lists of each entry, `spill - 1` of them.
    std::vector<std::vector<uint32_t>> further_;
};

} // namespace faiss_tq::io
