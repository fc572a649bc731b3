// The sections of one IndexTQ or IndexIVFTQ. Each `*_fields` template serves writing and reading.
#include <algorithm>

#include <faiss/impl/FaissException.h>

#include <faiss_tq/index/IndexTQ.h>
#include <faiss_tq/index/io/adaptation.h>
#include <faiss_tq/index/io/calibration.h>
#include <faiss_tq/index/io/inverted_lists.h>
#include <faiss_tq/index/io/nodes.h>
#include <faiss_tq/index/io/pages.h>
#include <faiss_tq/index/partition/Partition.h>
#include <faiss_tq/index/tree.h>

namespace faiss_tq::io {

namespace {

enum class LeafKind : uint8_t { flat = 0, ivf = 1, adaptive = 2 };

/// Bounds the work that a file can ask of every query.
constexpr size_t kMostRounds = 64;

/// FAISS aborts the process if vectors that it has mapped change. An IndexRefine goes to its base
/// index first, which can therefore refuse in time.
template <class Leaf>
struct BesideMappedStock final : Leaf {
    using Leaf::Leaf;

    void add(faiss::idx_t, const float*) override {
        refuse();
    }
    void reset() override {
        refuse();
    }
    [[noreturn]] static void refuse() {
        throw faiss::FaissException(
                "FAISS cannot change the refine index's vectors under IO_FLAG_MMAP_IFC; read the "
                "index with IO_FLAG_MMAP, or clone it");
    }
};

template <class Leaf, class... Arguments>
std::unique_ptr<Leaf> make_leaf(const Loading& loading, const Arguments&... arguments) {
    if (loading.beside_mapped_stock) {
        return std::make_unique<BesideMappedStock<Leaf>>(arguments...);
    }
    return std::make_unique<Leaf>(arguments...);
}

template <class Record, class Leaf, class Count>
void shared_fields(Record& record, Leaf& index, Count& ntotal) {
    record(ntotal, index.is_trained);
    record(index.cascade, index.cascade_margin, index.estimator, index.fit_scale, index.taper);
}

template <class Record, class Leaf, class Size, class Counts>
void ivf_fields(Record& record, Leaf& index, Size& nlist, Counts& tally) {
    record(nlist, index.nprobe, index.max_codes, index.parallel_mode, index.by_residual);
    record(index.quantizer_trains_alone, index.refresh_every, tally.added_since_refresh);
    auto& cp = index.cp;
    record(cp.niter, cp.nredo, cp.spherical, cp.int_centroids, cp.update_index);
    record(cp.frozen_centroids, cp.min_points_per_centroid, cp.max_points_per_centroid, cp.seed);
    auto& drift = tally.drift;
    record(drift.baseline, drift.baseline_count, drift.recent, drift.recent_count);
    record(drift.baseline_imbalance);
}

void write_codec(SectionWriter& out, LeafKind kind, const Codec& codec) {
    RecordWriter record;
    record(kind, uint32_t(codec.layout.d), uint8_t(codec.nbits), codec.sign_refine);
    record(codec.inner_product, codec.seed);
    record.array(codec.rotation.steps().data(), codec.rotation.steps().size());
    out.record("CODC", record);
}

std::shared_ptr<const Codec> read_codec(SectionReader& in, LeafKind& kind) {
    uint32_t d;
    uint8_t nbits;
    bool sign_refine, inner_product;
    uint64_t seed;
    RecordReader record = in.record("CODC");
    record(kind, d, nbits, sign_refine, inner_product, seed);
    require(kind <= LeafKind::adaptive, "a TQ index is of no known kind");
    Codec::check(d, nbits, sign_refine);
    const size_t rounds = record.rows_left(d * sizeof(uint16_t));
    require(rounds >= 1 && rounds <= kMostRounds, "the rotation has no rounds, or more than 64");
    Rotation::Steps steps(rounds * d);
    record.array(steps.data(), steps.size());
    return std::make_shared<Codec>(d, nbits, sign_refine, inner_product, seed, std::move(steps));
}

void write_more(SectionWriter& out, const IndexIVFTQ& index) {
    const Partition& partition = Partition::of(index);
    RecordWriter record;
    record(index.positional_ids, uint8_t(partition.spill()), partition.tally().chooses_nlist);
    out.record("MORE", record);
    if (partition.spill() > 1) {
        const TQInvertedLists& own = *partition.own_lists();
        // Those of a mapped file were not checked on loading, and damage must not get fresh sums.
        own.guests.check(own.lists);
        const std::vector<CodeList>& lists = own.guests.lists;
        write_pages(
                out, index.codec->layout.of_signs(), lists.size(),
                [&](size_t list_no) -> const CodeList& { return lists[list_no]; });
    }
}

void read_more(const Loading& loading, IndexIVFTQ& index) {
    RecordReader record = loading.in.record("MORE");
    uint8_t spill;
    Partition& partition = Partition::of(index);
    Tally tally = partition.tally();
    record(index.positional_ids, spill, tally.chooses_nlist);
    record.finish();
    require(spill >= 1 && spill <= kMaxSpill, "spill is out of range");
    require(index.adaptive || !tally.chooses_nlist, "an IVFauto is not adaptive");
    partition.commit(tally);
    if (spill == 1) {
        return;
    }
    const TQInvertedLists* own = partition.own_lists();
    require(own != nullptr, "an index with guests has lists of another kind");
    Replacement replacement;
    Guests& guests = replacement.guests.emplace(index.codec->layout, 0, spill);
    guests.lists = read_pages(loading.in, guests.pool(), maps_pages(loading));
    require(guests.lists.size() == own->nlist, "the guests do not match the lists");
    if (!maps_pages(loading)) {
        guests.check(own->lists);
    }
    partition.commit(std::move(replacement));
}

bool needs_version_2(const Partition& partition) {
    return partition.index.positional_ids || partition.spill() > 1 || has_migrants(partition) ||
           partition.tally().chooses_nlist || needs_calibration(partition);
}

void check_ids_are_positions(const CodeList& codes) {
    for (size_t offset = 0; offset < codes.size(); offset++) {
        require(size_t(codes.id(offset)) == offset, "a flat index's ids are not in order");
    }
}

void write_flat(const Saving& saving, const IndexTQ& index) {
    check_ids_are_positions(index.codes);
    write_codec(saving.out, LeafKind::flat, *index.codec);
    RecordWriter record;
    shared_fields(record, index, index.ntotal);
    saving.out.record("SETS", record);
    write_pages(saving.out, index.codec->layout, 1, [&](size_t) -> const CodeList& {
        return index.codes;
    });
}

std::unique_ptr<IndexTQ> read_flat(
        const Loading& loading, const std::shared_ptr<const Codec>& codec) {
    auto index = make_leaf<IndexTQ>(loading, codec);
    RecordReader record = loading.in.record("SETS");
    shared_fields(record, *index, index->ntotal);
    record.finish();
    const bool map = maps_pages(loading);
    std::vector<CodeList> lists =
            read_pages(loading.in, std::make_shared<PagePool>(codec->layout), map);
    require(lists.size() == 1, "a flat index does not have one list");
    index->codes = std::move(lists[0]);
    if (!map) {
        check_ids_are_positions(index->codes);
    }
    return index;
}

void write_ivf(const Saving& saving, const IndexIVFTQ& index) {
    write_codec(saving.out, index.adaptive ? LeafKind::adaptive : LeafKind::ivf, *index.codec);
    Saving nested = saving;
    nested.depth++;
    write_tree(nested, *index.quantizer);
    RecordWriter record;
    shared_fields(record, index, index.ntotal);
    ivf_fields(record, index, index.nlist, Partition::of(index).tally());
    saving.out.record("SETS", record);
    write_inverted_lists(saving, index);
    if (index.adaptive) {
        write_adaptation(saving.out, Partition::of(index));
    }
    if (saving.out.version() >= 2) {
        write_more(saving.out, index);
        write_calibration(saving.out, Partition::of(index));
    } else {
        require(lowest_version(index, saving.depth) == 1, "a setting changed as the save began");
    }
}

std::unique_ptr<IndexIVFTQ> read_ivf(
        const Loading& loading, const std::shared_ptr<const Codec>& codec, bool adaptive) {
    Loading nested = loading;
    nested.depth++;
    nested.io_flags &= ~(faiss::IO_FLAG_MMAP | faiss::IO_FLAG_MMAP_IFC);
    std::unique_ptr<faiss::Index> quantizer = read_tree(nested);

    // With one list for now: nothing is allocated on the word of nlist.
    auto index = make_leaf<IndexIVFTQ>(loading, quantizer.get(), size_t(1), codec, adaptive);
    index->quantizer = quantizer.release();
    index->own_fields = true;
    RecordReader record = loading.in.record("SETS");
    Replacement counts;
    shared_fields(record, *index, counts.ntotal.emplace());
    ivf_fields(record, *index, counts.nlist.emplace(), counts.tally.emplace());
    record.finish();
    loading.in.check_count("nlist", *counts.nlist);
    counts.tally->base_nlist = *counts.nlist;
    Partition& partition = Partition::of(*index);
    partition.commit(std::move(counts));
    read_inverted_lists(loading, *index);
    if (adaptive) {
        read_adaptation(loading.in, partition);
    }
    if (loading.in.version() >= 2) {
        read_more(loading, *index);
        read_calibration(loading.in, *index);
    }
    return index;
}

} // namespace

uint32_t lowest_version(const faiss::Index& root, int depth) {
    uint32_t version = 1;
    for (const faiss::Index* leaf : leaves(&root)) {
        const auto* ivf = dynamic_cast<const IndexIVFTQ*>(leaf);
        if (ivf != nullptr && needs_version_2(Partition::of(*ivf))) {
            version = 2;
        } else if (ivf != nullptr && ivf->quantizer != nullptr && depth < kDeepestQuantizer) {
            version = std::max(version, lowest_version(*ivf->quantizer, depth + 1));
        }
    }
    return version;
}

void write_leaf(const Saving& saving, const faiss::Index& leaf) {
    if (const auto* ivf = dynamic_cast<const IndexIVFTQ*>(&leaf)) {
        write_ivf(saving, *ivf);
    } else {
        write_flat(saving, dynamic_cast<const IndexTQ&>(leaf));
    }
}

std::unique_ptr<faiss::Index> read_leaf(const Loading& loading) {
    LeafKind kind;
    std::shared_ptr<const Codec> codec = read_codec(loading.in, kind);
    if (kind == LeafKind::flat) {
        return read_flat(loading, codec);
    }
    return read_ivf(loading, codec, kind == LeafKind::adaptive);
}

} // namespace faiss_tq::io
