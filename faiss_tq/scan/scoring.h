#pragma once

#include <faiss_tq/scan/Corpus.h>
#include <faiss_tq/scan/ListQuery.h>
#include <faiss_tq/scan/Results.h>

namespace faiss_tq {

/// A visit to a list takes about as long as scanning this many of its codes.
constexpr size_t kListPrice = 48;

struct ScanStats {
    size_t lists = 0;    ///< visits to lists that are not empty
    size_t codes = 0;    ///< codes and guests in those visits
    size_t rescored = 0; ///< codes scored with all their bits
    size_t updates = 0;  ///< hits that entered the results

    void operator+=(const ScanStats& more) {
        lists += more.lists;
        codes += more.codes;
        rescored += more.rescored;
        updates += more.updates;
    }
};

/// Offers the entry at a place of a list to a query's results, given the `level_dots` of its code.
/// Returns whether it entered.
inline bool offer_code(
        const ScanContext& context,
        const Corpus& corpus,
        const ListQuery& query,
        const CodeList& list,
        Place place,
        const RowBits& bits,
        CodeScalars scalars,
        int64_t level_dot,
        Results& results) {
    float cost = query.cost(level_dot, scalars);
    if (const float bound = query.rounding_bound(level_dot, scalars);
        bound > 0 && cost - bound <= results.limit()) {
        cost = query.fine_cost(context, level_dot, {bits, scalars});
    }
    // A held copy is several cache misses away, so its code rules it out if it can.
    if (scalars.held() &&
        !(context.settings.cascade && cost - query.error_bound(scalars) > results.limit())) {
        if (const float* exact = corpus.exact(list.id(place.offset))) {
            cost = context.exact_cost(query.rotated(), exact);
        }
    }
    return cost <= results.limit() &&
           results.offer({cost, place.list_no, place.offset, list.id(place.offset)});
}

} // namespace faiss_tq
