// FAISS parses the string, with a stock index standing in for each TQ spelling, and the stand-ins
// are then exchanged. To find them, the string is parsed a second time with another stand-in: the
// leaves whose type changes are the ones.

#include <faiss_tq/index/factory.h>

#include <algorithm>
#include <charconv>
#include <cmath>
#include <map>
#include <memory>
#include <optional>
#include <stdexcept>
#include <string_view>
#include <typeindex>
#include <vector>

#include <faiss/IndexFlat.h>
#include <faiss/impl/FaissException.h>
#include <faiss/index_factory.h>

#include <faiss_tq/index/IndexIVFTQ.h>
#include <faiss_tq/index/IndexTQ.h>
#include <faiss_tq/index/partition/Partition.h>
#include <faiss_tq/index/tree.h>

namespace faiss_tq {

namespace {

/// FAISS's regular expressions recurse for each character, and overflow the stack on long strings.
constexpr size_t kMaxFactoryString = 1000;

constexpr const char* kWhereTQStands =
        "TQ stands alone or after an IVF prefix, as in TQ4s or IVF1000,TQ4s. It is not supported "
        "as the storage of HNSW or NSG, or inside a coarse quantizer.";

constexpr std::string_view kAuto = "IVFauto,";
constexpr double kAutoTarget = 0.95;

/// One TQ spelling, and its place in the factory string.
struct Spelling {
    size_t begin = 0, end = 0;
    int nbits = 0;
    bool sign_refine = false;
    bool adaptive = false;
    std::optional<int> spill;
    bool in_parentheses = false;
    bool after_auto = false;
};

size_t find_tq(const std::string& description, size_t from) {
    size_t at = description.find("TQ", from);
    while (at != std::string::npos && at > 0 && description[at - 1] == 'I') {
        at = description.find("TQ", at + 1);
    }
    return at;
}

bool in_parentheses(const std::string& description, size_t at) {
    const auto begin = description.begin(), end = begin + at;
    return std::count(begin, end, '(') > std::count(begin, end, ')');
}

bool take(std::string_view& text, std::string_view prefix) {
    const bool found = text.substr(0, prefix.size()) == prefix;
    text.remove_prefix(found ? prefix.size() : 0);
    return found;
}

// Under a wrapper, FAISS makes all of a stand-in's lists before we see how many they are.
void check_nlist(std::string_view prefix) {
    for (int depth = 0; !prefix.empty(); prefix.remove_prefix(1)) {
        depth += (prefix[0] == '(') - (prefix[0] == ')');
        std::string_view rest = prefix;
        if (const bool imi = take(rest, "IMI2x"); depth == 0 && (imi || take(rest, "IVF"))) {
            double nlist = 0;
            for (; !rest.empty() && rest[0] >= '0' && rest[0] <= '9'; rest.remove_prefix(1)) {
                nlist = 10 * nlist + (rest[0] - '0');
            }
            nlist = imi ? std::exp2(2 * nlist)
                        : nlist * (take(rest, "k")   ? 1 << 10
                                   : take(rest, "M") ? 1 << 20
                                                     : 1);
            if (nlist > double(kMaxLists)) {
                throw faiss::FaissException(
                        "nlist is too large in " +
                        std::string(prefix.substr(0, prefix.size() - rest.size())) +
                        "; it must be from 1 to " + std::to_string(kMaxLists));
            }
        }
    }
}

Spelling parse_spelling(const std::string& description, size_t begin, int d) {
    if (begin > 0 && description[begin - 1] != ',' && description[begin - 1] != '(') {
        throw faiss::FaissException(kWhereTQStands);
    }
    Spelling spelling;
    spelling.begin = begin;
    spelling.end = std::min(description.find_first_of(",()", begin), description.size());
    spelling.in_parentheses = in_parentheses(description, begin);
    spelling.after_auto = begin >= kAuto.size() &&
                          description.compare(begin - kAuto.size(), kAuto.size(), kAuto) == 0;

    const char* const end = description.data() + spelling.end;
    const auto number = std::from_chars(description.data() + begin + 2, end, spelling.nbits);
    std::string_view rest(number.ptr, end - number.ptr);
    spelling.sign_refine = take(rest, "s");
    spelling.adaptive = take(rest, "_adaptive");
    if (std::string_view count = rest; take(count, "_spill")) {
        const auto parsed = std::from_chars(count.data(), end, spelling.spill.emplace());
        rest = parsed.ec == std::errc() ? std::string_view(parsed.ptr, end - parsed.ptr) : rest;
    }
    spelling.adaptive = spelling.adaptive || take(rest, "_adaptive");
    if (number.ec != std::errc() || !rest.empty()) {
        throw faiss::FaissException(
                description.substr(begin, spelling.end - begin) +
                " is not a TQ spelling. Use TQ1 to TQ8 or TQ1s to TQ7s; after IVF<n>, _adaptive "
                "and _spill1 to _spill4 may follow.");
    }
    Codec::check(d, spelling.nbits, spelling.sign_refine);
    return spelling;
}

void check_parentheses(const std::string& description) {
    int depth = 0;
    for (size_t i = 0; i < description.size() && depth >= 0; i++) {
        depth += (description[i] == '(') - (description[i] == ')');
    }
    if (depth != 0) {
        throw faiss::FaissException("unbalanced parentheses");
    }
}

// Such an IDMap would refuse every add, and FAISS aborts when it searches with one.
void check_no_id_map_refines(const std::string& description) {
    size_t at = description.find("Refine(");
    while ((at = description.find("IDMap", at)) != std::string::npos) {
        if (in_parentheses(description, at++)) {
            throw faiss::FaissException(
                    "IDMap cannot be the refine index. Put it in front of all.");
        }
    }
}

std::unique_ptr<faiss::Index> build_with_stand_in(
        const char* stand_in,
        std::string description,
        const std::vector<Spelling>& spellings,
        int d,
        faiss::MetricType metric,
        bool own_invlists) {
    for (auto spelling = spellings.rbegin(); spelling != spellings.rend(); ++spelling) {
        description.replace(spelling->begin, spelling->end - spelling->begin, stand_in);
        if (spelling->after_auto) {
            description.replace(spelling->begin - kAuto.size(), kAuto.size(), "IVF1,");
        }
    }
    if (description.find("IVFauto") != std::string::npos) {
        throw faiss::FaissException(
                "IVFauto chooses its own coarse quantizer, and a TQ spelling follows it at once, "
                "as in IVFauto,TQ8");
    }
    try {
        return std::unique_ptr<faiss::Index>(
                faiss::index_factory(d, description.c_str(), metric, own_invlists));
    } catch (const std::out_of_range&) {
        throw faiss::FaissException(
                "a number in it is too large; nlist must be from 1 to " +
                std::to_string(kMaxLists));
    } catch (const faiss::FaissException& error) {
        throw faiss::FaissException(
                std::string("FAISS refuses it even with ") + stand_in +
                " in the place of TQ: " + error.what());
    }
}

std::unique_ptr<faiss::Index> take_over_ivf(
        faiss::IndexIVF& stand_in, const Spelling& spelling, bool own_invlists) {
    // A leaf in parentheses is a refine index, and FAISS aborts when it searches with an IVF one.
    if (spelling.in_parentheses) {
        throw faiss::FaissException("an IVF index cannot be the refine index. Use Refine(TQ8).");
    }
    auto index = std::make_unique<IndexIVFTQ>(
            stand_in.quantizer, stand_in.d, stand_in.nlist, spelling.nbits, spelling.sign_refine,
            stand_in.metric_type, kDefaultSeed, spelling.adaptive || spelling.after_auto);
    index->quantizer_trains_alone = stand_in.quantizer_trains_alone;
    index->cp = stand_in.cp;
    std::swap(index->own_fields, stand_in.own_fields);
    index->set_spill(spelling.spill.value_or(spelling.after_auto ? kAutoSpill : 1));
    if (spelling.after_auto) {
        index->recall_target = kAutoTarget;
        Tally tally = Partition::of(*index).tally();
        tally.chooses_nlist = true;
        tally.chooses_spill = !spelling.spill;
        Partition::of(*index).commit(tally);
    }
    if (!own_invlists) {
        index->replace_invlists(nullptr);
    }
    return index;
}

std::unique_ptr<faiss::Index> take_over(
        faiss::Index& stand_in, const Spelling& spelling, bool own_invlists) {
    if (auto* ivf = dynamic_cast<faiss::IndexIVF*>(&stand_in)) {
        return take_over_ivf(*ivf, spelling, own_invlists);
    }
    if (!dynamic_cast<faiss::IndexFlat*>(&stand_in)) {
        throw faiss::FaissException(kWhereTQStands);
    }
    if (spelling.adaptive) {
        throw faiss::FaissException(
                "_adaptive keeps a partition fresh, and a flat index has none. Put IVF<n>, in "
                "front, or drop _adaptive.");
    }
    if (spelling.spill) {
        throw faiss::FaissException(
                "_spill puts a vector in several lists, and a flat index has none. Put IVF<n>, in "
                "front, or drop _spill.");
    }
    return std::make_unique<IndexTQ>(
            stand_in.d, spelling.nbits, spelling.sign_refine, stand_in.metric_type);
}

std::unique_ptr<faiss::Index> build_tq_tree(
        int d, const std::string& description, faiss::MetricType metric, bool own_invlists) {
    if (description.size() > kMaxFactoryString) {
        throw faiss::FaissException(
                "it is longer than " + std::to_string(kMaxFactoryString) + " characters");
    }
    check_parentheses(description);
    check_no_id_map_refines(description);
    std::vector<Spelling> spellings;
    for (size_t at = find_tq(description, 0); at != std::string::npos;
         at = find_tq(description, spellings.back().end)) {
        // A transform may still bring a large dimension into range.
        spellings.push_back(parse_spelling(description, at, std::min(d, 1)));
    }

    const bool stock_base = spellings.front().in_parentheses;
    if (!stock_base) {
        check_nlist(std::string_view(description).substr(0, spellings.front().begin));
    }

    std::vector<std::type_index> other_types;
    auto root = build_with_stand_in("SQ8", description, spellings, d, metric, false);
    exchange_leaves(root, [&](faiss::Index& leaf) {
        other_types.emplace_back(typeid(leaf));
        return nullptr;
    });

    // A stand-in needs no lists.
    root = build_with_stand_in(
            "Flat", description, spellings, d, metric, own_invlists && stock_base);
    std::map<const faiss::Index*, size_t> spelling_of;
    const std::vector<const faiss::Index*> all = leaves(root.get());
    for (size_t i = 0; i < all.size(); i++) {
        if (other_types.at(i) != typeid(*all[i])) {
            spelling_of.emplace(all[i], spelling_of.size());
        }
    }
    if (spelling_of.size() != spellings.size()) {
        throw faiss::FaissException(kWhereTQStands);
    }
    exchange_leaves(root, [&](faiss::Index& leaf) {
        const auto found = spelling_of.find(&leaf);
        return found == spelling_of.end() ? nullptr
                                          : take_over(leaf, spellings[found->second], own_invlists);
    });
    update_is_trained(root.get());
    link_exact_sources(root.get());
    return root;
}

} // namespace

bool mentions_tq(const std::string& description) {
    return find_tq(description, 0) != std::string::npos;
}

faiss::Index* index_factory(
        int d, const char* description, faiss::MetricType metric, bool own_invlists) {
    if (!mentions_tq(description)) {
        return faiss::index_factory(d, description, metric, own_invlists);
    }
    try {
        return build_tq_tree(d, description, metric, own_invlists).release();
    } catch (const std::bad_alloc&) {
        throw;
    } catch (const std::exception& error) {
        throw faiss::FaissException(
                "cannot build \"" + std::string(description).substr(0, kMaxFactoryString) +
                "\": " + error.what());
    }
}

} // namespace faiss_tq
