#include <doctest/doctest.h>

#include <algorithm>
#include <cstring>
#include <set>
#include <vector>

#include <faiss_tq/store/Page.h>
#include <faiss_tq/store/PagePool.h>

#include "Random.h"

using namespace faiss_tq;

TEST_CASE("a pool's pages are aligned, never overlap, and can be read past their ends") {
    struct Taken {
        uint8_t* data;
        size_t room;
        std::vector<uint8_t> bytes;
    };
    Random random(1);
    // The longest codes fill several slabs.
    for (const size_t d : {1, 45, 1500}) {
        CAPTURE(d);
        PagePool pool(CodeLayout(d, 8));
        std::vector<Taken> pages;
        auto give_back = [&](size_t at) {
            std::swap(pages[at], pages.back());
            const Taken& page = pages.back();
            REQUIRE(std::memcmp(page.data, page.bytes.data(), page.bytes.size()) == 0);
            pool.give_back(page.data, page.room);
            pages.pop_back();
        };
        for (int step = 0; step < 200; step++) {
            if (!pages.empty() && random.below(3) == 0) {
                give_back(random.below(pages.size()));
                continue;
            }
            const size_t room = kBlockRows * (1 + random.below(kPageRows / kBlockRows));
            const size_t bytes = Page::bytes(pool.layout, room);
            uint8_t* data = pool.take(room);
            REQUIRE(uintptr_t(data) % kCacheLine == 0);
            std::memset(data, 1 + step, bytes);
            [[maybe_unused]] const volatile uint8_t slack = data[bytes + kReadSlack - 1];
            pages.push_back({data, room, {data, data + bytes}});
        }
        while (!pages.empty()) {
            give_back(0);
        }
    }
}

TEST_CASE("a pool joins the blocks that come back, and hands them out before new ones") {
    constexpr size_t kBlocks = 512;
    PagePool pool(CodeLayout(24, 4));
    std::vector<uint8_t*> blocks(kBlocks);
    std::generate(blocks.begin(), blocks.end(), [&] { return pool.take(kBlockRows); });
    std::set<uint8_t*> used(blocks.begin(), blocks.end());
    REQUIRE(used.size() == kBlocks);

    Random random(2);
    for (; !blocks.empty(); blocks.pop_back()) {
        std::swap(blocks[random.below(blocks.size())], blocks.back());
        pool.give_back(blocks.back(), kBlockRows);
    }
    for (size_t rows = 0; rows < kBlocks * kBlockRows; rows += kPageRows) {
        REQUIRE(used.erase(pool.take(kPageRows)) == 1);
    }
}
