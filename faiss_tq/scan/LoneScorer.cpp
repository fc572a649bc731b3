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

// A page of one row, with the migrant's own signs and scalars. Its magnitudes stay where they are.
Page LoneScorer::page_of(const Page& listed, size_t row, Origin origin) {
    const CodeLayout signs_alone = listed.layout.of_signs();
    migrant_.resize(round_up(signs_alone.sign_bytes, 8) * kBlockRows + kReadSlack);
    Page(signs_alone, migrant_.data(), 1).set(0, origin.signs);
    Page page(listed.layout, migrant_.data(), 1);
    page.magnitudes = listed.magnitudes + row * listed.layout.magnitude_bytes;
    return page;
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
    const Page listed = list.page(place.offset / kPageRows);
    const Page page = origin ? page_of(listed, place.offset % kPageRows, origin) : listed;
    const size_t row = origin ? 0 : place.offset % kPageRows;
    const ListQuery& prepared =
            centred(context, query, origin ? origin.anchor->view() : corpus.anchor(place.list_no));
    const RowBits bits = page.bits(row);
    int64_t dot;
    context.kernel.level_dots(
            &bits, 1, prepared.integers(), codec.layout.padded_d, codec.integer_levels(),
            codec.layout.magnitude_bits, &dot);
    return offer_code(context, corpus, prepared, list, place, page, row, dot, results);
}

} // namespace faiss_tq
