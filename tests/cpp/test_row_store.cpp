#include <doctest/doctest.h>

#include <algorithm>
#include <cmath>
#include <numeric>
#include <set>
#include <vector>

#include "Rows.h"

using namespace faiss_tq;

namespace {

std::shared_ptr<const Codec> draw_codec(Random& random, int trial) {
    const int bits = trial / 2 % 2 == 0 ? 8 : random.between(1, 7);
    return std::make_shared<const Codec>(random.between(1, 70), bits, false, trial % 2 == 1, 1234);
}

// The vector that the store is to give back. Rows of bytes decode with levels of 15 bits.
bool reads_back(const Rows& rows, Slot slot, const Rows::Vector& vector) {
    std::vector<float> read(rows.layout.padded_d), expected = vector.point;
    rows.store->read(slot, read.data());
    if (vector.code.empty()) {
        return read == expected && rows.store->held_copy(slot) != nullptr;
    }
    rows.codec->decode(vector.code.data(), rows.floats(vector.anchor).data(), expected.data());
    const float norm = rows.layout.scalars(vector.code.data()).norm;
    const float most = rows.store->layout.in_bytes(vector.anchor.view()) ? 3e-4f * norm + 1e-6f : 0;
    return rows.store->held_copy(slot) == nullptr &&
           std::equal(read.begin(), read.end(), expected.begin(), [&](float a, float b) {
               return std::abs(a - b) <= most;
           });
}

void check_store(const Rows& rows, bool borrows) {
    const RowStore& store = *rows.store;
    REQUIRE(store.width() == rows.width);
    REQUIRE(store.lists().size() == rows.anchors.size());
    REQUIRE(store.ids().size() == rows.vectors.size());
    std::vector<size_t> homes(rows.anchors.size());
    std::set<uint32_t> anchors_used;
    size_t held = 0;
    for (const auto& [slot, vector] : rows.vectors) {
        bool same = store.ids().find(vector.id) == slot && reads_back(rows, slot, vector);
        for (size_t i = 0; i < rows.width; i++) {
            same &= store.list_of(slot, i) == (i < vector.lists.size() ? vector.lists[i] : kNone);
        }
        REQUIRE(same);
        homes[vector.lists[0]]++;
        held += vector.code.empty();
        anchors_used.insert(store.layout.anchor(store.row(slot)));
    }
    REQUIRE(store.held().size() == held);

    for (size_t list_no = 0; list_no < homes.size(); list_no++) {
        const PostingList& list = store.lists()[list_no];
        const std::vector<Slot> slots = store.slots_in(list_no, false);
        const std::set<Slot> expected = rows.slots_in(list_no);
        REQUIRE(slots.size() == expected.size());
        REQUIRE(bool(std::set<Slot>(slots.begin(), slots.end()) == expected));
        REQUIRE(store.slots_in(list_no, true).size() == homes[list_no]);
        anchors_used.insert(list.summary.anchor);

        // Each posting is the one that its vector makes with the list's present anchor.
        const size_t sign_bytes = rows.layout.sign_bytes;
        std::vector<uint8_t> signs(sign_bytes);
        bool same = true;
        list.for_each([&](const PostingPage& page, size_t row) {
            const PostingScalars scalars = make_posting(
                    kScalarKernel, rows.layout, rows.codec->inner_product,
                    rows.vectors.at(page.slot(row)).point.data(), store.anchor_of_list(list_no),
                    signs.data());
            const uint8_t* block = page.data + row / kBlockRows * posting_block_bytes(sign_bytes);
            for (size_t b = 0; b < sign_bytes; b++) {
                same &= block[b * kBlockRows + posting_column(row)] == signs[b];
            }
            same &= load<uint32_t>(block + kBlockRows * sign_bytes + row % kBlockRows * 4) ==
                            scalars.word(list.summary.base) &&
                    scalars.length <= list.summary.longest;
        });
        REQUIRE(same);
    }
    for (uint32_t number = 0; !borrows && number < store.anchors().size(); number++) {
        REQUIRE_MESSAGE(
                store.anchors().has(number) == bool(anchors_used.count(number)),
                "an anchor lives just as long as it is used");
    }
}

void permute_lists(Rows& rows) {
    std::vector<int64_t> order(rows.anchors.size());
    std::iota(order.begin(), order.end(), 0);
    const size_t first = rows.random.below(order.size());
    std::rotate(order.begin(), order.begin() + long(first), order.end());
    std::rotate(rows.anchors.begin(), rows.anchors.begin() + long(first), rows.anchors.end());
    rows.store->permute(order.data());
    for (auto& [slot, vector] : rows.vectors) {
        for (uint32_t& list_no : vector.lists) {
            list_no = uint32_t(std::find(order.begin(), order.end(), list_no) - order.begin());
        }
    }
}

} // namespace

TEST_CASE("a store of rows, owned or borrowed, follows random changes and no failed one") {
    Random random(1);
    for (int trial = 0; trial < 12; trial++) {
        Rows rows(random, draw_codec(random, trial), 1 + random.below(5), 1 + trial % kMaxSpill);
        const bool borrows = trial % 3 == 0;
        if (borrows) {
            rows.replace(0, 300, false);
            rows.lend();
        }
        for (int step = 0; step < 20; step++) {
            INFO("trial ", trial, ", step ", step);
            const size_t choice = random.below(8);
            if (choice < 4) {
                rows.replace(random.below(12), random.below(random.coin() ? 3 : 150), true);
            } else if (choice < 7) {
                const size_t width = random.below(4) > 0 ? rows.width : 1 + random.below(kMaxSpill);
                rows.regroup(width, true, choice == 6);
            } else {
                permute_lists(rows);
            }
            check_store(rows, borrows);
        }
    }
}

TEST_CASE("a row gives back its code, against any kind of anchor") {
    Random random(2);
    for (int trial = 0; trial < 80; trial++) {
        CAPTURE(trial);
        Rows rows(random, draw_codec(random, trial), 1, 1);
        const RowLayout& layout = rows.store->layout;
        const Anchor anchor = rows.anchors[0].view();
        const std::vector<float> x = rows.draw_point();
        std::vector<uint8_t> code(rows.layout.code_size), back = code;
        rows.codec->encode(
                x.data(), rows.floats(rows.anchors[0]).data(), Scaling::best, code.data());
        const Fenced<uint8_t> row(layout.size, trial),
                encoded(std::vector<uint8_t>(layout.size), 0);
        layout.write(Fenced<uint8_t>(code, trial), anchor, row);
        layout.encode(x.data(), anchor, Scaling::best, encoded);
        REQUIRE(bool(row.all() == encoded.all()));
        layout.view(row, anchor).get(rows.layout, back.data());
        REQUIRE(bool(back == code));
    }
}

TEST_CASE("the levels of rows are sums of their terms, and add little to a code's error") {
    for (const int d : {8, 100, 1536}) {
        CAPTURE(d);
        const Codec codec(d, 8, false, false, 1234);
        const RowLevels levels = RowLayout(codec).levels;
        double added = 0, weights = 0;
        for (int i = 0; i < 128; i++) {
            const int run = i / 8, j = i % 8, exact = codec.integer_levels()[i];
            REQUIRE(levels.values[i] == levels.low_starts[run] + 256 * levels.high_starts[run] +
                                                levels.slopes[run] * 2 * j +
                                                levels.bends[run] * levels.shape[j]);
            // Lloyd-Max levels of a Gaussian are drawn about as its density to the power of 2/3.
            const double weight = std::exp(-std::pow(exact / Codec::kLevelUnits, 2) / 3);
            added += weight * std::pow((levels.values[i] - exact) / Codec::kLevelUnits, 2);
            weights += weight;
        }
        CHECK(added / weights < 0.02 * codec.distortion());
    }
}
