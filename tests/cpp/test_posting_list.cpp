#include <doctest/doctest.h>

#include <algorithm>
#include <cmath>
#include <vector>

#include <faiss_tq/store/PostingList.h>

#include "Rows.h"

using namespace faiss_tq;

namespace {

struct Posted {
    uint32_t slot, word;
    std::vector<uint8_t> signs;

    bool operator==(const Posted& other) const {
        return slot == other.slot && word == other.word && signs == other.signs;
    }
};

// By the layout in Kernel.h.
Posted posted_at(const PostingPage& page, size_t sign_bytes, size_t row) {
    const uint8_t* block = page.data + row / kBlockRows * posting_block_bytes(sign_bytes);
    Posted posted = {
            page.slot(row),
            load<uint32_t>(block + kBlockRows * sign_bytes + row % kBlockRows * 4),
            {}};
    for (size_t b = 0; b < sign_bytes; b++) {
        posted.signs.push_back(block[b * kBlockRows + posting_column(row)]);
    }
    return posted;
}

float word_as_float(uint32_t word) {
    return load<float>(reinterpret_cast<const uint8_t*>(&word));
}

// Any row that is not a posting must be one that the scan passes over.
bool posts(const PostingList& list, size_t sign_bytes, const std::vector<Posted>& model) {
    std::vector<Posted> found;
    list.for_each([&](const PostingPage& page, size_t row) {
        found.push_back(posted_at(page, sign_bytes, row));
    });
    bool same = found == model && list.size() == model.size();
    for (size_t page_no = 0; page_no < list.pages().size(); page_no++) {
        const PostingPage& page = list.pages()[page_no];
        for (size_t row = 0; row < page.rows; row++) {
            same &= !list.has_left(page_no, row) || list.has_marks() ||
                    std::isnan(word_as_float(posted_at(page, sign_bytes, row).word));
        }
    }
    return same;
}

void post_more(Random& random, size_t sign_bytes, PostingList& list, std::vector<Posted>& model) {
    static uint32_t serial = 0;
    const size_t more = 1 + random.below(random.coin() ? 3 : 400);
    list.reserve(more + random.below(2) * random.below(300), false);
    for (size_t i = 0; i < more; i++) {
        // Distinct, and in no order.
        const uint32_t slot = serial++ * 2654435761u >> 1;
        const PostingScalars scalars = {random.bell(), std::abs(random.bell()), 0};
        model.push_back({slot, scalars.word(0), random.bytes(sign_bytes)});
        list.append(slot, model.back().signs.data(), scalars);
    }
}

void cut_some(Random& random, PostingList& list, std::vector<Posted>& model) {
    std::vector<uint32_t> slots;
    for (size_t left = 1 + random.below(random.coin() ? 1 : model.size()); left > 0; left--) {
        const auto at = model.begin() + long(random.below(model.size()));
        slots.push_back(at->slot);
        model.erase(at);
    }
    std::sort(slots.begin(), slots.end());
    list.reserve(0, true);
    list.cut(slots.data(), slots.size());
}

} // namespace

TEST_CASE("a list keeps its postings in order under random changes, and borrowed pages untouched") {
    Random random(1);
    for (int trial = 0; trial < 12; trial++) {
        const CodeLayout layout(1 + random.below(70), 1);
        const size_t sign_bytes = layout.sign_bytes;
        PagePool pool(layout, PostingPage::row_bytes(layout));
        PostingList list(pool), source(pool);
        std::vector<Posted> model;
        std::vector<std::shared_ptr<const uint8_t>> files;
        while (trial % 3 > 0 && model.size() < 300) {
            post_more(random, sign_bytes, source, model);
        }
        source.trim();
        for (const PostingPage& page : source.pages()) {
            files.push_back(as_file(page.data, page.bytes()));
            list.append_page(
                    PostingPage::at(layout, files.back().get(), page.rows, page.room),
                    trial % 3 == 2);
        }
        for (int step = 0; step < 40; step++) {
            INFO("trial ", trial, ", step ", step);
            if (random.below(30) == 0) {
                list.clear();
                model.clear();
            } else if (model.empty() || random.below(3) == 0) {
                post_more(random, sign_bytes, list, model);
            } else if (random.coin()) {
                cut_some(random, list, model);
            } else {
                PostingList moved(std::move(list));
                moved.trim();
                list = std::move(moved);
                size_t room = 0, own = 0;
                for (size_t no = list.borrowed_pages(); no < list.pages().size(); no++) {
                    room += list.pages()[no].room;
                    for (size_t row = 0; row < list.pages()[no].rows; row++) {
                        own += !list.has_left(no, row);
                    }
                }
                REQUIRE_MESSAGE(room <= own + own / 10 + 2 * kBlockRows, "a trim frees room");
            }
            REQUIRE(posts(list, sign_bytes, model));
        }
        for (size_t no = 0; no < files.size(); no++) {
            const PostingPage& page = source.pages()[no];
            REQUIRE(std::equal(page.data, page.data + page.bytes(), files[no].get()));
        }
    }
}

TEST_CASE("a posting's word keeps its scale, and rounds its offset down by a little") {
    Random random(2);
    for (int trial = 0; trial < 2000; trial++) {
        CAPTURE(trial);
        const float base = random.coin() ? 0 : random.bell();
        const float offset = trial % 10 ? std::ldexp(random.bell(), random.between(-60, 60)) : base;
        const float scale = std::ldexp(float(random.between(0, 127)), random.between(-60, 60));
        const uint32_t word = PostingScalars{offset, scale, 0}.word(base);
        const float wanted = offset - base;
        REQUIRE(word_as_float(word << (32 - kScaleBits) >> 1) == scale);
        REQUIRE(word_as_float(word) <= wanted);
        REQUIRE(word_as_float(word) >= wanted - std::abs(wanted) / 500 - 1e-37f);
        REQUIRE(std::isnormal(word_as_float(word)));
    }
}
