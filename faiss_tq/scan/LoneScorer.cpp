#include <faiss_tq/scan/LoneScorer.h>

#include <utility>

namespace faiss_tq {

void LoneScorer::reset() {
    if (std::exchange(used_, false)) {
        for (Centred& slot : slots_) {
            slot.query = nullptr;
        }
    }
}

void LoneScorer::prefetch_code(const Corpus& corpus, Place place) {
    const CodeList& list = *corpus.peek(place.list_no);
    const Page page = list.page(place.offset / kPageRows);
    const size_t row = place.offset % kPageRows;
    page.prefetch_second_pass(row);
    if (const Origin origin = list.origin(place.offset)) {
        prefetch(origin.signs, page.layout.sign_bytes + sizeof(CodeScalars));
        origin.anchor->prefetch(page.layout.padded_d);
    } else {
        page.prefetch_first_pass(row);
        corpus.prefetch_anchor(place.list_no);
    }
}

const ListQuery& LoneScorer::centred(
        const ScanContext& context, const float* query, const Anchor& anchor) {
    constexpr uint64_t kGolden = 0x9e3779b97f4a7c15;
    Centred& slot =
            slots_[(uint64_t(uintptr_t(query)) * 3 + uintptr_t(anchor.point)) * kGolden >>
                   (64 - kSlotBits)];
    if (slot.query != query || slot.anchor != anchor.point) {
        used_ = true;
        slot.query = nullptr;
        slot.prepared.prepare_second_pass(context, query, anchor);
        slot.query = query;
        slot.anchor = anchor.point;
    }
    return slot.prepared;
}

bool LoneScorer::offer(
        const ScanContext& context,
        const Corpus& corpus,
        const CodeList& list,
        Place place,
        const float* query,
        Results& results) {
    const Codec& codec = context.codec;
    const Origin origin = list.origin(place.offset);
    const Page page = list.page(place.offset / kPageRows);
    const size_t row = place.offset % kPageRows;
    const CodeView code =
            origin ? origin.with(codec.layout, page.row_magnitudes(row)) : page.view(row);
    const ListQuery& prepared =
            centred(context, query, origin ? origin.anchor->view() : corpus.anchor(place.list_no));
    int64_t dot;
    context.kernel.level_dots(
            &code.bits, 1, prepared.integers(), codec.layout.padded_d, codec.integer_levels(),
            codec.layout.magnitude_bits, &dot);
    return offer_code(
            context, corpus, prepared, list, place, code.bits, code.scalars, dot, results);
}

} // namespace faiss_tq
