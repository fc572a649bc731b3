#include <doctest/doctest.h>

#include <array>
#include <cmath>
#include <numeric>

#include <faiss_tq/index/adaptive/Shape.h>

#include "Random.h"

using namespace faiss_tq;

namespace {

constexpr size_t kShapeVectors = 1000000, kShapeLists = 4000;

// Neighbours that lie evenly in a query's first so many lists, by spill.
Shape shape_within(const std::array<size_t, kAutoSpill>& lists, size_t neighbours = 2000) {
    Shape shape;
    for (size_t i = 0; i < neighbours; i++) {
        for (int spill = 1; spill <= kAutoSpill; spill++) {
            shape.count(spill, i % lists[size_t(spill - 1)]);
        }
    }
    return shape;
}

} // namespace

TEST_CASE("a shape counts a neighbour at the first step that reaches its rank") {
    const std::pair<size_t, size_t> steps_by_rank[] = {
            {0, 0}, {1, 3}, {2, 5}, {3, 6}, {7, 9}, {8, 10}, {1 << 30, Shape::kSteps - 1}};
    for (const auto& [rank, step] : steps_by_rank) {
        Shape shape;
        shape.count(2, rank);
        shape.fade(0.25f);
        CHECK(shape.met[1][step] == 0.25f);
        CHECK(std::accumulate(shape.met[1].begin(), shape.met[1].end(), 0.0f) == 0.25f);
    }
}

TEST_CASE("a shape takes spill only where it saves many lists, and keeps a fixed one") {
    CHECK(shape_within({2, 2, 2}).choose(256, kShapeVectors, kShapeLists, 3, false) == 1);
    CHECK(shape_within({200, 40, 38}).choose(256, kShapeVectors, kShapeLists, 1, false) == 2);
    CHECK(shape_within({400, 100, 30}).choose(256, kShapeVectors, kShapeLists, 1, false) == 3);
    for (int spill = 1; spill <= 4; spill++) {
        CHECK(shape_within({200, 40, 38}).choose(256, kShapeVectors, kShapeLists, spill, true) ==
              spill);
    }
}

TEST_CASE("a shape aims at more lists where neighbours are scattered, but at no tiny ones") {
    Shape tight = shape_within({1, 1, 1}), scattered = shape_within({400, 400, 400});
    tight.choose(256, kShapeVectors, kShapeLists, 1, false);
    scattered.choose(256, kShapeVectors, kShapeLists, 1, false);
    CHECK(tight.nlist_for(kShapeVectors) < scattered.nlist_for(kShapeVectors));
    CHECK(scattered.nlist_for(0) == 1);
    CHECK(scattered.nlist_for(1000) <= 1000 / 32);
}

TEST_CASE("a shape changes nothing on few neighbours, and does not swing on the same ones") {
    Shape few = shape_within({1, 1, 1}, 50);
    CHECK(few.choose(256, kShapeVectors, kShapeLists, 3, false) == 3);
    CHECK(few.lists_per_root == Shape().lists_per_root);

    Random random(1);
    for (int trial = 0; trial < 40; trial++) {
        CAPTURE(trial);
        const size_t third = 1 + random.below(40), second = third + random.below(2 * third);
        Shape shape = shape_within({second + random.below(3 * second), second, third});
        const int spill =
                shape.choose(256, kShapeVectors, kShapeLists, random.between(1, 3), false);
        const float lists_per_root = shape.lists_per_root;
        REQUIRE(shape.choose(256, kShapeVectors, kShapeLists, spill, false) == spill);
        REQUIRE(shape.lists_per_root == lists_per_root);
    }
}
