// Builds factory strings from sound parts, then garbles some of them.
#include <memory>
#include <regex>

#include <faiss_tq/index/factory.h>
#include <faiss_tq/index/tree.h>

#include "fuzz.h"

namespace fuzz {

namespace {

using Words = std::vector<std::string>;

std::string spelling(Random& random) {
    static const Words bits = {"1", "2", "3", "4", "4", "7", "8", "9", "0", "", "04", "-1"};
    static const Words endings = {
            "",
            "",
            "",
            "s",
            "s",
            "s",
            "_adaptive",
            "s_adaptive",
            "x",
            "ss",
            "_spill2",
            "s_spill4_adaptive",
            "_spill5",
            "_spill",
            "_spill-1",
            "_adaptive_spill3",
            "_spill99999999999"};
    if (!random.one_in(4)) {
        return random.pick<std::string>({"TQ1", "TQ3", "TQ4s", "TQ5s"}) +
               (random.one_in(6) ? "_spill" + std::to_string(random.below(6)) : "");
    }
    return "TQ" + (random.one_in(10) ? "99999999999999999999" : random.pick(bits)) +
           random.pick(endings);
}

std::string tree(Random& random, int depth) {
    static const Words wrappers = {"L2norm,", "IDMap,", "IDMap2,", "PCA4,", "RR,", "Pad16,"};
    static const Words coarse = {"",        "",       "IVF1,",       "IVF4,",
                                 "IVF4,",   "IVF0,",  "IVF4_HNSW4,", "IVF4(Flat),",
                                 "IMI2x1,", "HNSW4,", "IVFauto,",    "IVFauto,"};
    std::string text = random.one_in(3) ? random.pick(wrappers) : "";
    text += depth < 2 && random.one_in(12) ? "IVF4(" + tree(random, depth + 1) + "),"
                                           : random.pick(coarse);
    text += random.one_in(8) ? random.pick<std::string>({"Flat", "SQ8"}) : spelling(random);
    if (depth < 2 && random.one_in(4)) {
        text += random.one_in(3) ? ",RFlat" : ",Refine(" + tree(random, depth + 1) + ")";
    }
    return text;
}

void garble(std::string& text, Random& random) {
    static const Words noise = {",",   "(",    ")",  "_",  " ",    "s",        "T",      "Q",
                                "TQ4", "\xff", "\n", "%s", "auto", "IVFauto,", "_spill2"};
    const size_t at = random.below(text.size() + 1);
    if (random.one_in(2)) {
        text.insert(at, random.pick(noise));
    } else if (random.one_in(2)) {
        text.erase(at, 1 + random.below(3));
    } else {
        text.insert(random.below(text.size() + 1), text.substr(at, random.below(12)));
    }
}

// FAISS allocates whatever a string asks for, as in IVF44444444.
bool asks_for_much(const std::string& text) {
    static const std::regex large("(^|[^Q0-9])[0-9]{3}|x[0-9]{2}|x[5-9]");
    return std::regex_search(text, large);
}

} // namespace

bool factory_case(Random& random) {
    std::string text = tree(random, 0);
    while (random.one_in(3)) {
        garble(text, random);
    }
    const int d = random.one_in(10) ? random.pick<int>({-1, 0, 1, 16385}) : 8;
    const auto metric = faiss::MetricType(random.one_in(20) ? 2 : random.below(2));
    if (!faiss_tq::mentions_tq(text) || asks_for_much(text)) {
        return false;
    }
    describe("\"" + text + "\", d = " + std::to_string(d) + ", metric " + std::to_string(metric));

    std::unique_ptr<faiss::Index> index;
    try {
        index.reset(faiss_tq::index_factory(d, text.c_str(), metric));
    } catch (const std::exception&) {
        return false;
    }
    expect(faiss_tq::contains_tq(index.get()), "a string with a TQ spelling gives a TQ index");
    expect(index->d == d, "the index has the dimension that was asked for");
    if (d <= 8) {
        // The larger count takes an adaptive index through upkeep.
        const auto n = faiss::idx_t(random.one_in(8) ? 400 : 160);
        const std::vector<float> x = random.vectors(size_t(n), d);
        try {
            index->train(n, x.data());
            index->add(n, x.data());
        } catch (const std::exception& error) {
            describe(std::string("train or add threw: ") + error.what());
        }
        exercise(*index, random);
    }
    return true;
}

} // namespace fuzz
