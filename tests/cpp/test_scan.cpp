#include <doctest/doctest.h>

#include <algorithm>
#include <memory>
#include <set>
#include <string>

#include <faiss_tq/scan/ChosenScan.h>
#include <faiss_tq/scan/CodeScorer.h>
#include <faiss_tq/scan/Scan.h>
#include <faiss_tq/scan/cutoff.h>

#include "Fenced.h"
#include "Random.h"
#include "tested_kernels.h"

using namespace faiss_tq;

namespace {

using Answer = std::vector<std::pair<float, int64_t>>;

std::vector<Answer> answers_of(std::vector<Results>& results) {
    std::vector<Answer> answers(results.size());
    for (size_t q = 0; q < results.size(); q++) {
        for (const Hit& hit : results[q].sorted()) {
            answers[q].push_back({hit.cost, hit.id});
        }
    }
    return answers;
}

// A random search: its codec, lists, queries and probes. Lists are owned or borrowed, and may hold
// duplicates, held vectors, migrants, guests and ids that the filter refuses.
struct Problem : Corpus {
    static constexpr size_t kLists = 6;

    Random random;
    const Codec codec;
    const size_t padded_d = codec.layout.padded_d;
    ScanSettings settings;
    std::vector<CodeList> lists, guest_lists;
    std::vector<std::vector<float>> anchors, vectors;
    size_t nq, nprobe, k;
    std::vector<float> raw_queries, queries;
    std::vector<int64_t> probes;

    explicit Problem(int trial)
        : random(uint64_t(trial)),
          codec(trial % 5 == 0 ? 1 + trial / 5 : 1 + trial * 37 % 300,
                1 + trial % 8 - (trial % 8 > 0 && trial % 3 == 0),
                trial % 8 > 0 && trial % 3 == 0,
                trial / 8 % 2 == 1,
                uint64_t(trial)) {
        filtered = random.below(4) == 0;
        settings.estimator = random.below(4) == 0 ? ESTIMATOR_PLAIN : ESTIMATOR_CENTRED;
        const auto pool = std::make_shared<PagePool>(codec.layout);
        for (size_t list_no = 0; list_no < kLists; list_no++) {
            const size_t longest[kLists] = {1, 3, 40, 100, 300, trial % 5 == 0 ? 5000u : 600u};
            anchors.push_back(rotated(random.bells(codec.layout.d).data()));
            lists.emplace_back(pool);
            const bool some_paper = random.coin();
            fill(list_no, random.below(longest[list_no]), some_paper);
            if (trial % 4 == 2 && list_no > 0) {
                migrate(list_no);
            }
            if (random.coin()) {
                lend(lists.back());
            }
        }
        if (trial % 3 == 1) {
            spill();
        }
        nq = 1 + random.below(9);
        nprobe = 1 + random.below(kLists);
        k = random.coin() ? 1 + random.below(3) : 1 + random.below(100);
        raw_queries = random.bells(nq * codec.layout.d);
        for (size_t q = 0; q < nq; q++) {
            // A query near a stored vector soon has a tight limit.
            if (!vectors.empty() && random.coin()) {
                float* raw = &raw_queries[q * codec.layout.d];
                std::vector<float> near = vectors[random.below(vectors.size())];
                codec.rotation.invert(near.data(), near.data());
                std::transform(
                        raw, raw + codec.layout.d, near.data(), raw,
                        [](float noise, float x) { return x + noise / 4; });
            }
            const std::vector<float> query = rotated(&raw_queries[q * codec.layout.d]);
            queries.insert(queries.end(), query.begin(), query.end());
            for (size_t rank = 0, start = random.below(kLists); rank < nprobe; rank++) {
                probes.push_back(random.below(10) ? int64_t((start + rank) % kLists) : -1);
            }
        }
    }

    std::vector<float> rotated(const float* x) const {
        std::vector<float> out(padded_d);
        codec.rotate(x, out.data());
        return out;
    }

    void fill(size_t list_no, size_t size, bool some_paper) {
        std::vector<uint8_t> code(codec.layout.code_size);
        for (size_t i = 0; i < size; i++) {
            std::vector<float> x =
                    i > 0 && random.below(20) == 0 ? vectors.back() : anchors[list_no];
            for (size_t j = 0, moved = random.below(20) ? codec.layout.d : 0; j < moved; j++) {
                x[j] += random.bell();
            }
            const Scaling usual = some_paper && random.coin() ? Scaling::paper : Scaling::best;
            codec.encode(
                    x.data(), anchors[list_no].data(), random.below(30) ? usual : Scaling::held,
                    code.data());
            lists[list_no].append(int64_t(vectors.size()), code.data());
            vectors.push_back(x);
        }
    }

    // Gives some entries the codes that they would have brought from an earlier list.
    void migrate(size_t list_no) {
        const CodeLayout& layout = codec.layout;
        const SharedAnchor old(anchors[random.below(list_no)].data(), kScalarKernel, padded_d);
        std::vector<uint8_t> code(layout.code_size), own(layout.of_signs().code_size), guest = own;
        CodeList& list = lists[list_no];
        for (size_t i = 0; i < list.size(); i += 1 + random.below(4)) {
            const float* x = exact(list.id(i));
            codec.encode(x, old.point(), Scaling::best, code.data());
            layout.get_signs(code.data(), own.data());
            codec.encode_signs(x, anchors[list_no].data(), guest.data());
            layout.set_signs(code.data(), guest.data());
            list.set(i, list.id(i), code.data());
            list.set_origin(i, {&old, own.data()});
        }
    }

    void spill() {
        hosts = kLists;
        const auto pool = std::make_shared<PagePool>(codec.layout.of_signs());
        std::vector<uint8_t> code(pool->layout.code_size);
        for (size_t host = 0; host < kLists; host++) {
            guest_lists.emplace_back(pool);
            for (size_t home = 0; home < kLists; home++) {
                for (size_t i = 0; home != host && i < lists[home].size();
                     i += 1 + random.below(9)) {
                    codec.encode_signs(exact(lists[home].id(i)), anchors[host].data(), code.data());
                    guest_lists[host].append(Place::at(home, i).packed(), code.data());
                }
            }
        }
    }

    // As a mapped file would: what follows the last page is kReadSlack bytes of anything.
    void lend(CodeList& list) {
        const size_t n = list.size(), bytes = Page::bytes(codec.layout, n);
        const auto file =
                std::make_shared<Fenced<uint8_t>>(random.bytes(8 * n + bytes + kReadSlack), 0);
        uint8_t *ids = *file, *pages = ids + 8 * n;
        std::copy_n(list.id_address(0), 8 * n, ids);
        for (size_t page_no = 0; page_no < list.page_count(); page_no++) {
            const size_t rows = list.page_rows(page_no);
            Page(codec.layout, pages + page_no * kPageRows * codec.layout.code_size, rows)
                    .copy_from(list.page(page_no), rows);
        }
        std::unique_ptr<Migrants> migrants;
        list.swap_migrants(migrants);
        list.borrow(n, pages, ids, 8, file);
        list.swap_migrants(migrants);
    }

    const CodeList& open(size_t list_no) override {
        return lists[list_no];
    }
    const CodeList* peek(size_t list_no) const override {
        return &lists[list_no];
    }
    const CodeList* guests(size_t list_no) const override {
        return hosts > 0 ? &guest_lists[list_no] : nullptr;
    }
    Anchor anchor(size_t list_no) const override {
        return Anchor::at(anchors[list_no].data(), kScalarKernel, padded_d);
    }
    bool admits(int64_t id) const override {
        return !filtered || id % 3 != 0;
    }
    const float* exact(int64_t id) const override {
        return vectors[size_t(id)].data();
    }

    std::vector<Answer> scan(
            const Kernel& kernel, size_t first, size_t n, ScanStats* stats = nullptr) {
        static const auto scan = std::make_unique<Scan>();
        std::vector<Results> results(n);
        std::vector<Ranking> rankings(n);
        for (size_t q = 0; q < n; q++) {
            results[q].reset(k);
            rankings[q].assign(nprobe, &probes[(first + q) * nprobe], nullptr);
        }
        const ScanStats counted = scan->run(
                {codec, kernel, settings}, *this, n, &queries[first * padded_d], rankings.data(),
                StopRule(nprobe), results.data());
        if (stats) {
            *stats = counted;
        }
        return answers_of(results);
    }

    std::vector<Answer> scan_chosen(
            const Kernel& kernel, const std::set<int64_t>& packed, ScanStats& stats) {
        static const auto scan = std::make_unique<ChosenScan>();
        std::vector<Place> places;
        for (const int64_t place : packed) {
            places.push_back(Place::unpack(place));
        }
        std::vector<Results> results(nq);
        for (Results& each : results) {
            each.reset(k);
        }
        stats += scan->run(
                {codec, kernel, settings}, *this, places, nq, queries.data(), results.data());
        return answers_of(results);
    }

    std::set<int64_t> probed_places(size_t q) const {
        std::set<int64_t> places;
        for (size_t rank = 0; rank < nprobe; rank++) {
            const int64_t list_no = probes[q * nprobe + rank];
            for (size_t i = 0; list_no >= 0 && i < lists[list_no].size(); i++) {
                places.insert(Place::at(list_no, i).packed());
            }
            for (size_t i = 0; list_no >= 0 && hosts > 0 && i < guest_lists[list_no].size(); i++) {
                places.insert(guest_lists[list_no].id(i));
            }
        }
        return places;
    }

    // Scores the code at each packed place by itself, and sorts.
    Answer brute_force(size_t q, const std::set<int64_t>& places) const {
        const ScanContext context = {codec, kScalarKernel, settings};
        CodeScorer scorer(context);
        scorer.set_query(&raw_queries[q * codec.layout.d]);
        std::vector<uint8_t> code(codec.layout.code_size);
        Answer all;
        for (const int64_t place : places) {
            const auto [list_no, i] = Place::unpack(place);
            const CodeList& list = lists[list_no];
            const SharedAnchor* own = list.get_as_made(i, code.data());
            scorer.set_anchor(own ? own->point() : anchors[list_no].data());
            const float cost =
                    list.scalars(i).held()
                            ? context.exact_cost(&queries[q * padded_d], exact(list.id(i)))
                            : context.flip(scorer.score(code.data()));
            if (admits(list.id(i))) {
                all.push_back({cost, list.id(i)});
            }
        }
        std::sort(all.begin(), all.end());
        all.resize(std::min(k, all.size()));
        return all;
    }
};

} // namespace

TEST_CASE("every kernel scans to the scalar kernel's results, by the same steps") {
    size_t codes = 0, rescored = 0;
    for (int trial = 0; trial < 64; trial++) {
        CAPTURE(trial);
        Problem problem(trial);
        ScanStats expected_stats, stats;
        const auto expected = problem.scan(kScalarKernel, 0, problem.nq, &expected_stats);
        for (const Kernel* kernel : simd_kernels()) {
            INFO(std::string(kernel->name));
            REQUIRE(problem.scan(*kernel, 0, problem.nq, &stats) == expected);
            REQUIRE(stats.rescored == expected_stats.rescored);
        }
        codes += expected_stats.codes;
        rescored += expected_stats.rescored;
    }
    CHECK_MESSAGE(rescored < codes / 2, "the first pass must drop codes, or it goes untested");
}

TEST_CASE("the least sum never rules out a code whose bound is within the limit") {
    static size_t ruled_out, wrongly;
    Kernel auditor = active_kernel();
    auditor.bounds = [](const uint16_t* sums, const uint8_t* norms, const uint8_t* alongs,
                        size_t rows, const BoundTerms& terms, float limit, float* out,
                        uint32_t first, uint32_t* picked) {
        BoundTerms unhinted = terms;
        unhinted.least_sum = 0;
        const size_t count = kScalarKernel.bounds(
                sums, norms, alongs, rows, unhinted, limit, out, first, picked);
        for (size_t row = 0; row < rows; row++) {
            ruled_out += sums[row] < terms.least_sum;
            wrongly += sums[row] < terms.least_sum && out[row] <= limit;
        }
        return count;
    };
    size_t by_metric[2] = {};
    for (int trial = 96; trial < 128; trial++) {
        CAPTURE(trial);
        Problem problem(trial);
        problem.settings.cascade_margin = float(trial % 3);
        ruled_out = wrongly = 0;
        problem.scan(auditor, 0, problem.nq);
        REQUIRE(wrongly == 0);
        by_metric[problem.codec.inner_product] += ruled_out;
    }
    CHECK(by_metric[0] > 100);
    CHECK(by_metric[1] > 100);
}

TEST_CASE("a query gets the same results alone as in a batch") {
    for (int trial = 64; trial < 96; trial++) {
        CAPTURE(trial);
        Problem problem(trial);
        const auto batch = problem.scan(active_kernel(), 0, problem.nq);
        for (size_t q = 0; q < problem.nq; q++) {
            REQUIRE(problem.scan(active_kernel(), q, 1)[0] == batch[q]);
        }
    }
}

TEST_CASE("a full scan, or a cascade with a wide margin, ranks as scoring each code does") {
    for (int trial = 0; trial < 32; trial++) {
        CAPTURE(trial);
        Problem problem(trial);
        std::vector<Answer> expected;
        for (size_t q = 0; q < problem.nq; q++) {
            expected.push_back(problem.brute_force(q, problem.probed_places(q)));
        }
        problem.settings.cascade_margin = 12;
        REQUIRE(problem.scan(active_kernel(), 0, problem.nq) == expected);
        problem.settings.cascade = false;
        REQUIRE(problem.scan(active_kernel(), 0, problem.nq) == expected);
    }
}

TEST_CASE("a scan of chosen places ranks them as scoring each code does") {
    ScanStats cascade, full;
    for (int trial = 0; trial < 32; trial++) {
        CAPTURE(trial);
        Problem problem(trial);
        std::set<int64_t> places;
        const size_t gap = size_t(2) << trial % 7;
        for (size_t list_no = 0; list_no < Problem::kLists; list_no++) {
            const CodeList& list = problem.lists[list_no];
            for (size_t i = problem.random.below(gap); i < list.size();
                 i += 1 + problem.random.below(gap)) {
                if (problem.admits(list.id(i))) {
                    places.insert(Place::at(list_no, i).packed());
                }
            }
        }
        std::vector<Answer> expected;
        for (size_t q = 0; q < problem.nq; q++) {
            expected.push_back(problem.brute_force(q, places));
        }
        problem.settings.cascade_margin = 12;
        REQUIRE(problem.scan_chosen(active_kernel(), places, cascade) == expected);
        problem.settings.cascade = false;
        REQUIRE(problem.scan_chosen(active_kernel(), places, full) == expected);
    }
    CHECK(full.rescored == full.codes);
    CHECK_MESSAGE(cascade.rescored < cascade.codes, "the first pass must drop codes");
}

TEST_CASE("a taper reaches a rank from that rank's effort on, and not before") {
    constexpr size_t kRanks = 40;
    Problem corpus(1);
    Random random(2);
    for (int trial = 0; trial < 60; trial++) {
        // Negative costs are an inner product's. Some tie, and some floors lie above the nearest.
        const float step = std::ldexp(1.0f, -random.between(0, 9));
        std::vector<float> costs = {random.bell()};
        while (costs.size() < kRanks) {
            costs.push_back(costs.back() + step * float(random.below(4)));
        }
        Ranking ranking;
        ranking.assign(
                kRanks, std::vector<int64_t>(kRanks).data(), costs.data(),
                costs[0] - 1 - random.bell());
        auto ranks_reached = [&](float effort) {
            const StopRule rule = StopRule::tapered(effort, kRanks);
            StopRule::Progress progress;
            size_t rank = 0;
            while (rank < rule.nprobe && rule.rows(corpus, ranking, rank, {}, progress) > 0) {
                rank++;
            }
            return rank;
        };
        for (size_t rank = 0; rank < kRanks; rank++) {
            INFO("trial ", trial, ", rank ", rank);
            const float effort = StopRule::effort_for(ranking, rank);
            REQUIRE(ranks_reached(effort * 1.001f) > rank);
            // An effort lies a hundredth of a list past an edge that only greater ones cross.
            REQUIRE(
                    bool(rank == 0 ||
                         ranks_reached(effort * (1 - 0.011f / float(rank)) - 0.001f) <= rank));
        }
    }
}

TEST_CASE("far lists share a query's tables, unless they are long or hold the paper's codes") {
    static size_t built;
    Kernel counter = active_kernel();
    counter.tables = [](const int16_t* query, int16_t shrink, size_t padded_d, uint8_t* out) {
        built++;
        return kScalarKernel.tables(query, shrink, padded_d, out);
    };
    Problem problem(12);
    REQUIRE(problem.codec.inner_product);
    problem.settings = {};
    problem.k = 10;
    problem.nprobe = Problem::kLists;
    problem.probes.clear();
    for (uint32_t list_no = 0; list_no < Problem::kLists; list_no++) {
        problem.probes.push_back(list_no);
        problem.lists[list_no].resize(0);
        problem.fill(list_no, 100, false);
    }
    // The query is the first anchor, and about orthogonal to the others.
    std::copy_n(problem.anchor(0).point, problem.padded_d, problem.queries.data());
    auto tables_built = [&] {
        built = 0;
        problem.scan(counter, 0, 1);
        return built;
    };
    CHECK(tables_built() == 2);
    problem.fill(1, 20, true);
    CHECK(tables_built() == 3);
    problem.fill(2, 500, false);
    CHECK(tables_built() == 4);
    problem.settings.estimator = ESTIMATOR_PLAIN;
    CHECK(tables_built() == Problem::kLists);
}

TEST_CASE("at least k values do not exceed the cutoff, and not many more") {
    Random random(1);
    std::vector<float> scratch;
    for (int trial = 0; trial < 200; trial++) {
        const size_t n = 1 + random.below(2000), k = 1 + random.below(std::min<size_t>(n, 120));
        const std::vector<float> values = random.bells(n);
        const float cut = cutoff(values.data(), n, k, scratch);
        const auto under = size_t(
                std::count_if(values.begin(), values.end(), [&](float v) { return v <= cut; }));
        REQUIRE(under >= k);
        REQUIRE(under <= 2 * k + 2);
    }
}
