#include <algorithm>
#include <unordered_map>

#include <faiss_tq/index/io/pages.h>
#include <faiss_tq/index/io/rows.h>

namespace faiss_tq::io {

namespace {

class RowWriter {
 public:
    RowWriter(SectionWriter& out, const RowStore& store)
        : out_(out),
          store_(store),
          layout_(store.codec->layout),
          new_slots_(store.ids().end(), kNone),
          new_anchors_(store.anchors().size(), kNone) {
        for (const PostingList& list : store.lists()) {
            number(list.summary.anchor);
        }
        // Held rows come last, as they are still to be written and so are never mapped.
        std::vector<uint32_t> held;
        for (size_t list_no = 0; list_no < store.lists().size(); list_no++) {
            for (const Slot slot : store.slots_in(list_no, true)) {
                (store.held_copy(slot) ? held : slots_).push_back(uint32_t(slot));
            }
        }
        for (const uint32_t slot : slots_) {
            // A mapped row was not checked on loading, and damage must not get fresh sums.
            store.anchor_of_row(store.row(slot));
            require(Codec::accepts(store.layout.scalars(store.row(slot))),
                    "a code's scalars are out of range");
            number(store.layout.anchor(store.row(slot)));
        }
        slots_.insert(slots_.end(), held.begin(), held.end());
        require(slots_.size() == store.ids().size(), "a row has no posting");
        for (uint32_t i = 0; i < slots_.size(); i++) {
            new_slots_[slots_[i]] = i;
        }
    }

    void write() {
        write_anchors();
        write_lists();
        write_postings();
        write_held();
        write_by_slot("ROWS", store_.layout.size, kReadSlack, [&](uint32_t slot, uint8_t* to) {
            std::copy_n(store_.row(slot), store_.layout.size, to);
            if (const uint32_t anchor = store_.layout.anchor(to); anchor != kNone) {
                store_.layout.set_anchor(to, new_anchors_[anchor]);
            } else {
                store_.layout.set_copy(to, 0);
            }
        });
        write_by_slot("RIDS", sizeof(int64_t), 0, [&](uint32_t slot, uint8_t* to) {
            store(to, store_.ids()[slot]);
        });
        write_by_slot(
                "RLST", store_.width() * sizeof(uint32_t), 0, [&](uint32_t slot, uint8_t* to) {
                    for (size_t i = 0; i < store_.width(); i++) {
                        store(to + i * sizeof(uint32_t), store_.list_of(slot, i));
                    }
                });
    }

 private:
    void number(uint32_t anchor) {
        if (new_anchors_[anchor] == kNone) {
            new_anchors_[anchor] = uint32_t(anchors_.size());
            anchors_.push_back(anchor);
        }
    }

    // Each origin is written where it is first named.
    void write_anchors() {
        RecordWriter record;
        record(uint32_t(anchors_.size()));
        std::unordered_map<const float*, uint32_t> origins = {{nullptr, 0}};
        for (const uint32_t number : anchors_) {
            const Anchor& anchor = store_.anchors()[number];
            const auto [origin, fresh] =
                    origins.try_emplace(anchor.origin, uint32_t(origins.size()));
            record(origin->second);
            record.array(anchor.origin, fresh ? layout_.d : 0);
            const AnchorForm form = anchor.is_own_origin() ? AnchorForm::origin
                                    : anchor.point         ? AnchorForm::floats
                                                           : AnchorForm::bytes;
            record(form);
            if (form == AnchorForm::floats) {
                record.array(anchor.point, layout_.d);
            } else if (form == AnchorForm::bytes) {
                record(anchor.step);
                record.array(anchor.bytes, layout_.d);
            }
        }
        out_.record("ANCH", record);
    }

    void write_lists() {
        RecordWriter record;
        record(uint8_t(store_.width()), uint32_t(store_.lists().size()));
        for (const PostingList& list : store_.lists()) {
            record(uint32_t(list.size()), list.summary.homes, new_anchors_[list.summary.anchor]);
            record(list.summary.base, list.summary.longest);
        }
        for (uint32_t i = 0; i < slots_.size(); i++) {
            size_t count = 0;
            store_.ids().find(store_.ids()[slots_[i]], [&](uint32_t slot) {
                count += count > 0 || slot == slots_[i];
                return count == 1;
            });
            if (count > 1) {
                record(i);
            }
        }
        out_.record("PLST", record);
    }

    void write_held() {
        const HeldCopies& held = store_.held();
        const auto first = slots_.end() - std::ptrdiff_t(held.size());
        RecordWriter record;
        std::for_each(first, slots_.end(), [&](uint32_t slot) {
            record(held.owner(store_.layout.copy(store_.row(slot))).serial);
        });
        out_.record("HELD", record);

        std::vector<float> point(layout_.padded_d);
        out_.begin("COPY", held.size() * point.size() * sizeof(float));
        std::for_each(first, slots_.end(), [&](uint32_t slot) {
            store_.read(slot, point.data());
            out_.write(point.data(), point.size() * sizeof(float));
        });
        out_.end();
    }

    void write_postings() {
        size_t rows = 0;
        for (const PostingList& list : store_.lists()) {
            rows += round_up(list.size(), kBlockRows);
        }
        out_.begin("POST", rows * PostingPage::row_bytes(layout_));
        std::vector<uint8_t> buffer(kPageRows * PostingPage::row_bytes(layout_));
        for (const PostingList& list : store_.lists()) {
            size_t left = list.size();
            PostingPage page = {};
            list.for_each([&](const PostingPage& from, size_t row) {
                if (page.rows == 0) {
                    page = PostingPage::at(
                            layout_, buffer.data(), 0,
                            round_up(std::min(left, kPageRows), kBlockRows));
                    std::fill_n(page.data, page.bytes(), uint8_t(0));
                }
                page.copy(layout_.sign_bytes, page.rows, from, row);
                store(page.slot_address(page.rows++), new_slots_[from.slot(row)]);
                if (--left == 0 || page.rows == kPageRows) {
                    out_.write(page.data, page.bytes());
                    page.rows = 0;
                }
            });
        }
        out_.end();
    }

    template <class Fill>
    void write_by_slot(Tag tag, size_t width, size_t zeros, const Fill& fill) {
        out_.begin(tag, slots_.size() * width + zeros);
        std::vector<uint8_t> buffer(kPageRows * width);
        for (size_t first = 0; first < slots_.size(); first += kPageRows) {
            const size_t count = std::min(kPageRows, slots_.size() - first);
            for (size_t i = 0; i < count; i++) {
                fill(slots_[first + i], &buffer[i * width]);
            }
            out_.write(buffer.data(), count * width);
        }
        out_.write_zeros(zeros);
        out_.end();
    }

    SectionWriter& out_;
    const RowStore& store_;
    const CodeLayout& layout_;
    std::vector<uint32_t> slots_, anchors_;         ///< by new number
    std::vector<uint32_t> new_slots_, new_anchors_; ///< by present number
};

} // namespace

void write_rows(SectionWriter& out, const RowStore& store) {
    const ColdPages::InOrder in_order(store.file(), store.file_bytes());
    if (store.file() != nullptr) {
        check_postings(store);
    }
    RowWriter(out, store).write();
}

} // namespace faiss_tq::io
