#include <doctest/doctest.h>

#include <algorithm>
#include <map>
#include <vector>

#include <faiss_tq/store/IdMap.h>

#include "Rows.h"

using namespace faiss_tq;

namespace {

// Slots and their ids, the latest first.
using Arrivals = std::vector<std::pair<uint32_t, int64_t>>;

int64_t draw_id(Random& random) {
    const int64_t n = random.between(-20, 300);
    const int64_t choices[] = {n, n % 3, n * (int64_t(1) << 40), INT64_MIN, INT64_MAX};
    return choices[random.below(random.coin() ? 3 : 5)];
}

bool maps(const IdMap& map, const Arrivals& model, int64_t any_id) {
    std::map<int64_t, std::vector<uint32_t>> slots_of = {{any_id, {}}};
    std::vector<uint64_t> used(map.used().size());
    bool same = map.size() == model.size();
    for (const auto& [slot, id] : model) {
        same = same && map.has(slot) && map[slot] == id && map.lowest() <= id &&
               id <= map.highest();
        slots_of[id].push_back(slot);
        used.at(slot / 64) |= uint64_t(1) << slot % 64;
    }
    for (const auto& [id, slots] : slots_of) {
        std::vector<uint32_t> found;
        map.find(id, [&](uint32_t slot) { return found.push_back(slot), true; });
        same = same && found == slots && map.find(id) == (slots.empty() ? kNone : slots[0]);
    }
    return same && used == map.used();
}

} // namespace

TEST_CASE("an id map finds all slots of any id, the latest first, under random changes") {
    Random random(1);
    for (int trial = 0; trial < 8; trial++) {
        const size_t borrowed = trial % 2 == 0 ? 0 : 1 + random.below(200);
        std::vector<int64_t> ids;
        Arrivals model;
        for (uint32_t slot = 0; slot < borrowed; slot++) {
            ids.push_back(draw_id(random));
            model.insert(model.begin(), {slot, ids.back()});
        }
        const auto* bytes = reinterpret_cast<const uint8_t*>(ids.data());
        const auto file = as_file(bytes, 8 * borrowed);
        IdMap map;
        if (borrowed > 0) {
            map = IdMap(Records(8, borrowed, file), borrowed, {0});
            std::rotate(model.begin(), model.end() - 1, model.end());
        }
        size_t most_own = 0;
        for (int step = 0; step < 50; step++) {
            INFO("trial ", trial, ", step ", step);
            const size_t choice = random.below(4), more = choice < 2 ? random.below(60) : 0;
            map.reserve(more);
            for (size_t i = 0; i < more; i++) {
                const int64_t id = draw_id(random);
                model.insert(model.begin(), {map.add(id), id});
            }
            if (choice == 2 && !model.empty()) {
                const auto at = model.begin() + long(random.below(model.size()));
                map.prefer(at->first);
                std::rotate(model.begin(), at, at + 1);
            } else if (choice == 3) {
                std::vector<Slot> leaving;
                for (size_t left = random.below(model.size() + 1); left > 0; left--) {
                    const auto at = model.begin() + long(random.below(model.size()));
                    leaving.push_back(at->first);
                    model.erase(at);
                }
                map.remove(leaving);
            }
            REQUIRE(maps(map, model, draw_id(random)));
            const auto own = std::count_if(
                    model.begin(), model.end(), [&](auto each) { return each.first >= borrowed; });
            most_own = std::max(most_own, size_t(own));
            REQUIRE_MESSAGE(map.end() == borrowed + most_own, "free slots are used again");
        }
        REQUIRE(std::equal(bytes, bytes + 8 * borrowed, file.get()));
    }
}

TEST_CASE("closing gaps lowers the ids above them, and keeps the slots") {
    IdMap map;
    map.reserve(6);
    for (const int64_t id : {5, 0, 3, 1, 4, 2}) {
        map.add(id);
    }
    map.remove({2, 3});
    IdMap closed = map.with_gaps_closed({1, 3});
    CHECK(maps(closed, {{0, 3}, {1, 0}, {4, 2}, {5, 1}}, 5));
    closed.reserve(2);
    CHECK(closed.add(4) + closed.add(5) == 2 + 3);
}
