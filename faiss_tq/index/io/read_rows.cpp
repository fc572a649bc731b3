#include <algorithm>
#include <cmath>

#include <faiss_tq/index/io/pages.h>
#include <faiss_tq/index/io/rows.h>
#include <faiss_tq/kernels/dispatch.h>

namespace faiss_tq::io {

namespace {

class RowReader {
 public:
    RowReader(SectionReader& in, const std::shared_ptr<const Codec>& codec, bool map)
        : in_(in), codec_(codec), layout_(codec->layout), map_(map), parts_(*codec, 1) {}

    std::unique_ptr<RowStore> read() {
        read_anchors();
        read_lists();
        read_postings();
        read_held();
        parts_.rows = read_records("ROWS", parts_.rows.width(), count_, coded_, kReadSlack);
        Records ids = read_records("RIDS", sizeof(int64_t), count_, coded_);
        parts_.lists_of = read_records("RLST", width_ * sizeof(uint32_t), count_, coded_);
        parts_.ids = IdMap(std::move(ids), count_, std::move(latest_));
        const size_t anchors = parts_.anchors.size();
        check_rows();
        auto store = std::make_unique<RowStore>(codec_, std::move(parts_));
        if (!map_) {
            check_postings(*store);
            // Each had one user to start with. Mapped rows are not counted, and keep that one.
            for (uint32_t number = 0; number < anchors; number++) {
                store->release_anchor(number);
            }
        }
        return store;
    }

 private:
    SharedPoint read_shared(RecordReader& record) const {
        return std::make_shared<const AlignedVector<float>>(
                read_point(record, layout_, "an anchor is not finite"));
    }

    void read_anchors() {
        RecordReader record = in_.record("ANCH");
        std::vector<SharedPoint> origins = {nullptr};
        for (auto count = record.next<uint32_t>(); count > 0; count--) {
            const auto origin = record.next<uint32_t>();
            require(origin <= origins.size(), "an anchor refers to no origin");
            if (origin == origins.size()) {
                origins.push_back(read_shared(record));
            }
            OwnedAnchor anchor;
            anchor.origin = origins[origin];
            const auto form = record.next<AnchorForm>();
            if (form == AnchorForm::bytes) {
                anchor.bytes.resize(layout_.padded_d);
                record(anchor.step);
                record.array(anchor.bytes.data(), layout_.d);
                require(anchor.step > 0 &&
                                std::count(anchor.bytes.begin(), anchor.bytes.end(), -128) == 0,
                        "an anchor's bytes are out of range");
            } else {
                anchor.point = form == AnchorForm::floats ? read_shared(record) : anchor.origin;
            }
            require(form <= AnchorForm::bytes &&
                            (form == AnchorForm::origin ? origin > 0
                                                        : !codec_->inner_product || origin == 0),
                    "an anchor does not suit its origin");
            anchor.measure(active_kernel(), layout_.padded_d);
            require(anchor.norm <= 4 * Codec::kMaxNorm, "an anchor is not finite");
            parts_.anchors.add(anchor);
        }
        record.finish();
    }

    void read_lists() {
        RecordReader record = in_.record("PLST");
        width_ = record.next<uint8_t>();
        require(width_ >= 1 && width_ <= kMaxSpill, "spill is out of range");
        auto nlist = record.next<uint32_t>();
        in_.check_count("nlist", nlist);
        for (; nlist > 0; nlist--) {
            PostingList::Summary& summary = parts_.lists.emplace_back(*parts_.pool).summary;
            record(sizes_.emplace_back(), summary.homes, summary.anchor, summary.base,
                   summary.longest);
            require(parts_.anchors.has(summary.anchor), "a list refers to no anchor");
            require(summary.homes <= sizes_.back() && std::isfinite(summary.base) &&
                            summary.longest >= 0,
                    "a list's summary is out of range");
            parts_.anchors.use(summary.anchor);
            count_ += summary.homes;
        }
        require(count_ < kNone - 1, "the lists are too long");
        latest_.resize(record.rows_left(sizeof(uint32_t)));
        record.array(latest_.data(), latest_.size());
        for (const uint32_t slot : latest_) {
            require(slot < count_, "the latest row of an id does not exist");
        }
    }

    void read_held() {
        RecordReader record = in_.record("HELD");
        std::vector<HeldCopies::Owner> owners(record.rows_left(sizeof(uint64_t)));
        require(owners.size() <= count_, "more vectors are held than there are rows");
        coded_ = count_ - owners.size();
        for (size_t i = 0; i < owners.size(); i++) {
            owners[i] = {record.next<uint64_t>(), uint32_t(coded_ + i)};
        }
        Records points = read_records(
                "COPY", layout_.padded_d * sizeof(float), owners.size(), owners.size());
        parts_.held = {std::move(points), std::move(owners)};
        for (uint32_t number = 0; !map_ && number < parts_.held.size(); number++) {
            require(parts_.held.is_sound(number), "a held vector is not finite");
        }
    }

    void read_postings() {
        const size_t row_bytes = PostingPage::row_bytes(layout_);
        size_t total = 0;
        for (const size_t size : sizes_) {
            total += round_up(size, kBlockRows);
        }
        require(total < SIZE_MAX / row_bytes && in_.begin("POST") == total * row_bytes,
                "the postings do not match the lengths of the lists");
        parts_.file = map_ ? in_.map() : nullptr;
        std::vector<uint8_t> buffer(map_ ? 0 : kPageRows * row_bytes);
        const uint8_t* data = map_ ? parts_.file.get() : buffer.data();
        for (size_t list_no = 0; list_no < sizes_.size(); list_no++) {
            in_.check_allocation("a list", map_ ? 0 : sizes_[list_no] * row_bytes);
            for (size_t left = sizes_[list_no]; left > 0; left -= std::min(left, kPageRows)) {
                const size_t rows = std::min(left, kPageRows);
                const PostingPage page =
                        PostingPage::at(layout_, data, rows, round_up(rows, kBlockRows));
                if (map_) {
                    data += page.bytes();
                } else {
                    in_.read(buffer.data(), page.bytes());
                }
                parts_.lists[list_no].append_page(page, map_);
            }
        }
        if (!map_) {
            in_.end();
        }
    }

    // Of a mapped file, the first `borrowed` stay there.
    Records read_records(Tag tag, size_t width, size_t count, size_t borrowed, size_t zeros = 0) {
        require(in_.begin(tag) == count * width + zeros,
                "the rows do not match the lengths of the lists");
        if (map_) {
            const std::shared_ptr<const uint8_t> file = in_.map();
            parts_.file_bytes = size_t(file.get() - parts_.file.get()) + count * width;
            Records records(width, borrowed, file);
            records.reserve(count);
            if (count > borrowed) {
                std::copy_n(
                        file.get() + borrowed * width, (count - borrowed) * width,
                        records.writable(borrowed));
            }
            return records;
        }
        Records records(width);
        records.reserve(in_.source.seekable() ? count : 0);
        const size_t step = std::max<size_t>(kChunkBytes / width, 1);
        for (size_t first = 0; first < count; first += step) {
            const size_t end = std::min(first + step, count);
            records.reserve(end);
            in_.read(records.writable(first), (end - first) * width);
        }
        in_.end();
        return records;
    }

    void check_rows() {
        const RowLayout layout(*codec_);
        for (size_t slot = map_ ? coded_ : 0; slot < count_; slot++) {
            const uint32_t anchor = layout.anchor(parts_.rows[slot]);
            require(slot < coded_ ? parts_.anchors.has(anchor) : anchor == kNone,
                    "a row refers to no anchor");
            require(Codec::accepts(layout.scalars(parts_.rows[slot])),
                    "a code's scalars are out of range");
            if (slot < coded_) {
                parts_.anchors.use(anchor);
            } else {
                layout.set_copy(parts_.rows.writable(slot), uint32_t(slot - coded_));
            }
        }
    }

    SectionReader& in_;
    const std::shared_ptr<const Codec> codec_;
    const CodeLayout& layout_;
    const bool map_;
    RowStore::Parts parts_;
    size_t width_ = 1, count_ = 0, coded_ = 0; ///< the rows from `coded_` on are held
    std::vector<uint32_t> sizes_, latest_;
};

} // namespace

void check_postings(const RowStore& store) {
    std::vector<uint8_t> seen(store.ids().end());
    for (uint32_t list_no = 0; list_no < store.lists().size(); list_no++) {
        size_t homes = 0;
        for (const Slot slot : store.slots_in(list_no, false)) {
            size_t i = 0;
            while (i < store.width() && store.list_of(slot, i) != list_no) {
                i++;
            }
            require(i < store.width() && !(seen[slot] >> i & 1),
                    "a posting is not one of its row's");
            seen[slot] |= uint8_t(1 << i);
            homes += i == 0;
        }
        require(homes == store.lists()[list_no].summary.homes, "a list has the wrong vectors");
    }
    for (size_t slot = 0; slot < seen.size(); slot++) {
        size_t lists = 0;
        for (size_t i = 0; i < store.width() && store.ids().has(slot); i++) {
            lists += store.list_of(slot, i) != kNone;
        }
        require(seen[slot] == (1 << lists) - 1, "a row has no posting");
    }
}

std::unique_ptr<RowStore> read_rows(
        SectionReader& in, const std::shared_ptr<const Codec>& codec, bool map) {
    std::unique_ptr<RowStore> store = RowReader(in, codec, map).read();
    ColdPages::expect_random_reads(store->file(), store->file_bytes());
    return store;
}

} // namespace faiss_tq::io
