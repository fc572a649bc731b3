#include <doctest/doctest.h>

#include <algorithm>
#include <cmath>
#include <set>
#include <string>

#include <faiss_tq/codec/CodeLayout.h>
#include <faiss_tq/scan/Router.h>
#include <faiss_tq/scan/rounds.h>
#include <faiss_tq/scan/taper.h>

#include "Random.h"
#include "tested_kernels.h"

using namespace faiss_tq;

namespace {

enum class Shape { round, far_from_origin, tight_clumps, mixed_lengths, duplicates, tiny, huge };

std::vector<float> draw_points(Random& random, Shape shape, size_t n, size_t d) {
    const size_t padded_d = round_up(d, 32);
    std::vector<float> points(n * padded_d);
    for (size_t row = 0; row < n; row++) {
        Random clump(random.below(5));
        const float length = std::exp(2 * random.bell());
        for (size_t i = 0; i < d; i++) {
            const float noise = random.bell(), shared = clump.bell();
            const float by_shape[] = {noise,  noise + 100,    shared + noise / 300, noise * length,
                                      shared, noise * 1e-15f, noise * 1e15f};
            points[row * padded_d + i] = by_shape[int(shape)];
        }
    }
    return points;
}

struct Exact {
    double cost, tolerance; ///< the second is what summing in float may lose
};

Exact exact_cost(const float* x, const float* centre, size_t d, bool inner_product) {
    double sum = 0, size = 0;
    for (size_t i = 0; i < d; i++) {
        const double a = x[i], b = centre[i], term = inner_product ? -a * b : (a - b) * (a - b);
        sum += term;
        size += std::abs(term);
    }
    return {sum, 2e-6 * size};
}

} // namespace

TEST_CASE("the router finds the centres that exact brute force finds, with every kernel") {
    Random random(1);
    for (int trial = 0; trial < 168; trial++) {
        const auto shape = Shape(trial % 7);
        const bool inner_product = trial % 2 == 1;
        const size_t d = 1 + random.below(trial % 3 == 0 ? 8 : 200), padded_d = round_up(d, 32);
        const size_t n = 1 + random.below(400), nq = 1 + random.below(12);
        const size_t k = 1 + random.below(random.coin() ? n : std::min<size_t>(n, 3));
        const Routing how = {/*by_rounds=*/trial % 4 >= 2};
        INFO("trial ", trial, ", d ", d, ", centres ", n, ", k ", k);
        const std::vector<float> centres = draw_points(random, shape, n, d);
        std::vector<float> queries = draw_points(random, shape, nq, d);
        std::fill_n(queries.begin(), nq > 4 ? d : 0, 0.0f);
        auto route = [&](const Kernel& kernel) {
            std::vector<int64_t> found(nq * k);
            Router(kernel, padded_d, inner_product, n, centres.data())
                    .nearest(nq, queries.data(), k, found.data(), how);
            return found;
        };

        const std::vector<int64_t> found = route(kScalarKernel);
        for (size_t q = 0; q < nq; q++) {
            std::vector<Exact> costs;
            for (size_t c = 0; c < n; c++) {
                costs.push_back(exact_cost(
                        &queries[q * padded_d], &centres[c * padded_d], d, inner_product));
            }
            std::vector<Exact> sorted = costs;
            std::sort(
                    sorted.begin(), sorted.end(), [](Exact a, Exact b) { return a.cost < b.cost; });
            std::vector<int64_t> row(found.data() + q * k, found.data() + (q + 1) * k);
            REQUIRE(std::set<int64_t>(row.begin(), row.end()).size() == k);
            for (size_t end = k; how.by_rounds && end > 0; end = round_begin(end)) {
                std::sort(
                        row.data() + round_begin(end), row.data() + end, [&](int64_t a, int64_t b) {
                            return costs.at(size_t(a)).cost < costs.at(size_t(b)).cost;
                        });
            }
            for (size_t rank = 0; rank < k; rank++) {
                const Exact got = costs.at(size_t(row[rank])), best = sorted[rank];
                REQUIRE(std::abs(got.cost - best.cost) <= got.tolerance + best.tolerance);
            }
        }
        for (const Kernel* kernel : simd_kernels()) {
            REQUIRE_MESSAGE(route(*kernel) == found, std::string(kernel->name));
        }
    }
}

TEST_CASE("a taper keeps the count of lists that its rule gives") {
    Random random(2);
    for (int trial = 0; trial < 200; trial++) {
        const size_t k = 1 + random.below(200), n = k + random.below(20);
        const float nearest = std::exp(random.bell()), width = std::exp(2 * random.bell());
        std::vector<float> gaps(n), costs(n);
        for (size_t i = 0; i < n; i++) {
            gaps[i] = i == n / 2 ? 0 : width * std::abs(random.bell());
            costs[i] = gaps[i] - 3;
        }
        std::sort(gaps.begin(), gaps.end());
        // The nudge allows for rounding.
        auto by_rule = [&](double nudge) {
            size_t count = (k + 15) / 16;
            for (size_t r = 1; r <= k; r++) {
                const double share = std::max(gaps[r - 1] / (nearest + gaps[r - 1]) + nudge, 0.0);
                count = double(r) * share * share <= double(k) / 16 ? std::max(count, r) : count;
            }
            return count;
        };
        INFO("trial ", trial);
        const size_t count = tapered_count(costs.data(), n, k, nearest, 0);
        REQUIRE(count <= by_rule(-1e-4));
        REQUIRE(count >= by_rule(1e-4));
    }
}

TEST_CASE("a tapered choice is the nearest few of the whole one, and then -1") {
    Random random(3);
    size_t left_out = 0;
    for (int trial = 0; trial < 56; trial++) {
        const size_t d = 2 + random.below(40), n = 1 + random.below(300), k = 1 + random.below(n);
        const std::vector<float> centres = draw_points(random, Shape(trial % 7), n, d);
        const std::vector<float> query = draw_points(random, Shape(trial % 7), 1, d);
        const Router router(kScalarKernel, round_up(d, 32), trial % 2 == 1, n, centres.data());
        std::vector<int64_t> whole(k), tapered(k);
        router.nearest(1, query.data(), k, whole.data());
        router.nearest(1, query.data(), k, tapered.data(), {trial % 4 >= 2, /*taper=*/true});

        INFO("trial ", trial);
        const auto kept = std::find(tapered.begin(), tapered.end(), -1) - tapered.begin();
        REQUIRE(size_t(kept) >= (k + 15) / 16);
        std::fill(whole.begin() + kept, whole.end(), -1);
        REQUIRE(std::is_permutation(whole.begin(), whole.end(), tapered.begin()));
        left_out += k - size_t(kept);
    }
    CHECK(left_out > 0);
}
