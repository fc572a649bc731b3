#include <doctest/doctest.h>

#include <algorithm>
#include <cmath>
#include <memory>
#include <optional>
#include <set>
#include <string>

#include <faiss_tq/scan/CodeScorer.h>
#include <faiss_tq/scan/Scan.h>

#include "Fenced.h"
#include "Random.h"
#include "Rows.h"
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

enum class Form { plain, rows };

// A random search: its codec, lists, queries and probes. Lists are owned or borrowed, and may hold
// duplicates and ids that the filter refuses. Rows may also be held, moved, removed or spilled.
struct Problem : Corpus {
    static constexpr size_t kLists = 6;

    Random random;
    const std::shared_ptr<const Codec> shared_codec;
    const Codec& codec = *shared_codec;
    const size_t padded_d = codec.layout.padded_d;
    ScanSettings settings;
    std::optional<Rows> model;
    std::vector<CodeList> lists;
    std::vector<std::vector<float>> anchors, vectors;
    size_t nq, nprobe, k;
    StopRule rule{0};
    std::vector<float> raw_queries, queries;
    std::vector<int64_t> probes;

    // Half of all rows have 8 bits, at which they are bytes.
    static std::shared_ptr<const Codec> codec_for(int trial, Form form) {
        const int bits = form == Form::rows && trial / 2 % 2 == 0 ? 8 : 1 + trial % 8;
        const bool sign_refine = bits > 1 && trial % 3 == 0;
        return std::make_shared<const Codec>(
                trial % 5 == 0 ? 1 + trial / 5 : 1 + trial * 37 % 300, bits - sign_refine,
                sign_refine, trial / 8 % 2 == 1, uint64_t(trial));
    }

    Problem(int trial, Form form) : random(uint64_t(trial)), shared_codec(codec_for(trial, form)) {
        filtered = random.below(4) == 0;
        settings.estimator = random.below(4) == 0 ? ESTIMATOR_PLAIN : ESTIMATOR_CENTRED;
        if (form == Form::rows) {
            make_rows(trial);
        } else {
            make_lists(trial);
        }
        nq = 1 + random.below(9);
        nprobe = 1 + random.below(kLists);
        rule = StopRule(nprobe);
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

    void make_lists(int trial) {
        const auto pool = std::make_shared<PagePool>(codec.layout);
        for (size_t list_no = 0; list_no < kLists; list_no++) {
            const size_t longest[kLists] = {1, 3, 40, 100, 300, trial % 5 == 0 ? 5000u : 600u};
            anchors.push_back(rotated(random.bells(codec.layout.d).data()));
            lists.emplace_back(pool);
            const bool some_paper = random.coin();
            fill(list_no, random.below(longest[list_no]), some_paper);
            if (random.coin()) {
                lend(lists.back());
            }
        }
    }

    void make_rows(int trial) {
        model.emplace(random, shared_codec, kLists, 1 + random.below(kMaxSpill));
        model->replace(0, 1 + random.below(trial % 10 == 0 ? 6000 : 700), false);
        if (random.coin()) {
            model->lend();
        }
        if (random.coin()) {
            model->regroup(model->width, false);
        }
        model->replace(random.below(3) * 20, random.below(100), true);
        rows = model->store.get();
        for (const auto& [slot, vector] : model->vectors) {
            vectors.push_back(vector.point);
        }
    }

    // A target, a budget of codes, or neither.
    void draw_rule() {
        if (random.coin()) {
            rule.aim = {std::abs(random.bell()), 1, std::min<size_t>(k, 5), k == Results::kAll};
        } else if (random.coin()) {
            rule.max_codes = 1 + random.below(600);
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
            const Scaling scaling = some_paper && random.coin() ? Scaling::paper : Scaling::best;
            codec.encode(x.data(), anchors[list_no].data(), scaling, code.data());
            lists[list_no].append(int64_t(vectors.size()), code.data());
            vectors.push_back(x);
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
        list.borrow(n, pages, ids, 8, file);
    }

    const CodeList& open(size_t list_no) override {
        return lists[list_no];
    }
    const CodeList* peek(size_t list_no) const override {
        return &lists[list_no];
    }
    Anchor anchor(size_t list_no) const override {
        return Anchor::at(anchors[list_no].data(), kScalarKernel, padded_d);
    }
    bool admits(int64_t id) const override {
        return !filtered || id % 3 != 0;
    }

    std::vector<Answer> scan(
            const Kernel& kernel, size_t first, size_t n, ScanStats* stats = nullptr) {
        static const auto scan = std::make_unique<Scan>();
        std::vector<Results> results(n);
        std::vector<Ranking> rankings(n);
        std::vector<float> costs;
        while (costs.size() < nprobe) {
            costs.push_back(float(codec.layout.d * (4 + costs.size())) / 4);
        }
        for (size_t q = 0; q < n; q++) {
            results[q].reset(k);
            rankings[q].assign(nprobe, &probes[(first + q) * nprobe], costs.data());
        }
        const ScanContext context = {codec, kernel, settings};
        scan->begin(context, *this, n, &queries[first * padded_d], results.data());
        scan->run(rankings.data(), rule);
        if (stats) {
            *stats = scan->finish();
        }
        return answers_of(results);
    }

    std::vector<Answer> scan_slots(
            const Kernel& kernel, size_t first, size_t n, const std::set<Slot>& slots) {
        static const auto scan = std::make_unique<Scan>();
        std::vector<Results> results(n);
        for (Results& each : results) {
            each.reset(k);
        }
        const ScanContext context = {codec, kernel, settings};
        scan->begin(context, *this, n, &queries[first * padded_d], results.data());
        for (size_t q = 0; q < n; q++) {
            scan->score_instead(q, {slots.begin(), slots.end()});
        }
        REQUIRE(scan->finish().rescored == n * slots.size());
        return answers_of(results);
    }

    std::set<Slot> slots_in(size_t list_no) const {
        std::set<Slot> slots = model ? model->slots_in(list_no) : std::set<Slot>();
        for (size_t i = 0; !model && i < lists[list_no].size(); i++) {
            slots.insert(Place::at(list_no, i).slot());
        }
        return slots;
    }

    std::set<Slot> probed_slots(size_t q) const {
        std::set<Slot> slots;
        for (size_t rank = 0; rank < nprobe; rank++) {
            if (const int64_t list_no = probes[q * nprobe + rank]; list_no >= 0) {
                slots.merge(slots_in(size_t(list_no)));
            }
        }
        return slots;
    }

    int64_t id_of(Slot slot) const {
        const auto [list_no, i] = Place::unpack(slot);
        return model ? model->vectors.at(slot).id : lists[list_no].id(i);
    }

    // Against an anchor of bytes the query is rounded in another way than a scorer's. There the
    // scorer only vouches for the cost that the row gets by itself.
    float row_cost(size_t q, Slot slot, const ScanContext& context, CodeScorer& scorer) {
        const Rows::Vector& vector = model->vectors.at(slot);
        const float* query = &queries[q * padded_d];
        if (vector.code.empty()) {
            return context.exact_cost(query, vector.point.data());
        }
        const Anchor anchor = vector.anchor.view();
        scorer.set_anchor(anchor);
        const float cost = scorer.cost(vector.code.data());
        if (anchor.point != nullptr) {
            return cost;
        }
        const float alone = scan_slots(kScalarKernel, q, 1, {slot})[0].at(0).first;
        const float reach = std::sqrt(kScalarKernel.dot(query, query, padded_d)) + anchor.norm +
                            std::sqrt(anchor.offset2);
        const float from_origin =
                codec.layout.scalars(vector.code.data()).norm + std::sqrt(anchor.offset2);
        const float usual_product = reach * from_origin / std::sqrt(float(codec.layout.d));
        REQUIRE(std::abs(alone - cost) <= usual_product / 200);
        return alone;
    }

    // Scores the code in each slot by itself, and sorts.
    Answer brute_force(size_t q, const std::set<Slot>& slots) {
        const ScanContext context = {codec, kScalarKernel, settings};
        CodeScorer scorer;
        scorer.set_query(context, &raw_queries[q * codec.layout.d]);
        auto code_cost =
                [&, code = std::vector<uint8_t>(codec.layout.code_size)](Place place) mutable {
                    lists[place.list_no].get(place.offset, code.data());
                    scorer.set_anchor(anchor(place.list_no));
                    return scorer.cost(code.data());
                };
        Answer all;
        for (const Slot slot : slots) {
            if (admits(id_of(slot))) {
                all.push_back(
                        {model ? row_cost(q, slot, context, scorer)
                               : code_cost(Place::unpack(slot)),
                         id_of(slot)});
            }
        }
        std::sort(all.begin(), all.end());
        all.resize(std::min(k, all.size()));
        return all;
    }
};

// Runs a check on the problems of some trials, in each form.
template <class Check>
void for_problems(int first, int end, Check check) {
    for (const Form form : {Form::plain, Form::rows}) {
        for (int trial = first; trial < end; trial++) {
            INFO(std::string(form == Form::rows ? "rows" : "plain"), ", trial ", trial);
            Problem problem(trial, form);
            check(problem);
        }
    }
}

} // namespace

TEST_CASE("every kernel scans to the scalar kernel's results, by the same steps") {
    size_t codes[2] = {}, rescored[2] = {};
    for_problems(0, 64, [&](Problem& problem) {
        problem.draw_rule();
        ScanStats expected_stats, stats;
        const auto expected = problem.scan(kScalarKernel, 0, problem.nq, &expected_stats);
        for (const Kernel* kernel : simd_kernels()) {
            INFO(std::string(kernel->name));
            REQUIRE(problem.scan(*kernel, 0, problem.nq, &stats) == expected);
            REQUIRE(stats.rescored == expected_stats.rescored);
        }
        codes[bool(problem.model)] += expected_stats.codes;
        rescored[bool(problem.model)] += expected_stats.rescored;
    });
    // The first pass must drop codes, or it goes untested.
    CHECK(rescored[0] < codes[0] / 2);
    CHECK(rescored[1] < codes[1] / 2);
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
        Problem problem(trial, Form::plain);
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
    for_problems(64, 96, [](Problem& problem) {
        problem.draw_rule();
        const auto batch = problem.scan(active_kernel(), 0, problem.nq);
        for (size_t q = 0; q < problem.nq; q++) {
            REQUIRE(problem.scan(active_kernel(), q, 1)[0] == batch[q]);
        }
    });
}

TEST_CASE("a full scan, or a cascade with a wide margin, ranks as scoring each code does") {
    for_problems(0, 32, [](Problem& problem) {
        std::vector<Answer> expected;
        for (size_t q = 0; q < problem.nq; q++) {
            expected.push_back(problem.brute_force(q, problem.probed_slots(q)));
        }
        problem.settings.cascade_margin = 12;
        REQUIRE(problem.scan(active_kernel(), 0, problem.nq) == expected);
        problem.settings.cascade = false;
        REQUIRE(problem.scan(active_kernel(), 0, problem.nq) == expected);
    });
}

TEST_CASE("a scan of chosen slots ranks them as scoring each code does") {
    size_t trial = 0;
    for_problems(0, 32, [&](Problem& problem) {
        std::set<Slot> slots;
        const size_t one_in = size_t(1) << trial++ % 7;
        for (size_t list_no = 0; list_no < Problem::kLists; list_no++) {
            for (const Slot slot : problem.slots_in(list_no)) {
                if (problem.random.below(one_in) == 0 && problem.admits(problem.id_of(slot))) {
                    slots.insert(slot);
                }
            }
        }
        std::vector<Answer> expected;
        for (size_t q = 0; q < problem.nq; q++) {
            expected.push_back(problem.brute_force(q, slots));
        }
        REQUIRE(problem.scan_slots(active_kernel(), 0, problem.nq, slots) == expected);
    });
}

TEST_CASE("far lists share a query's tables, unless they are long or hold the paper's codes") {
    static size_t built;
    Kernel counter = active_kernel();
    counter.tables = [](const int16_t* query, int16_t shrink, size_t padded_d, uint8_t* out) {
        built++;
        return kScalarKernel.tables(query, shrink, padded_d, out);
    };
    Problem problem(12, Form::plain);
    REQUIRE(problem.codec.inner_product);
    problem.settings = {};
    problem.k = 10;
    problem.nprobe = problem.rule.nprobe = Problem::kLists;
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
