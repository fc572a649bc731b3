#include <faiss_tq/scan/StopRule.h>

#include <algorithm>

#include <faiss_tq/scan/rounds.h>

namespace faiss_tq {

size_t StopRule::round_end(size_t begin) const {
    if (max_empty_lists > 0) {
        return begin + 1;
    }
    size_t end = nprobe;
    while (round_begin(end) > begin) {
        end = round_begin(end);
    }
    return end;
}

uint32_t StopRule::budgeted_rows(
        Corpus& corpus,
        const Probe& probe,
        size_t rank,
        const Results& results,
        Progress& progress) const {
    if (max_empty_lists > 0 && rank > 0) {
        progress.empty_lists = results.size() == progress.hits ? progress.empty_lists + 1 : 0;
        progress.hits = results.size();
    }
    if (probe.rows == 0 || (max_lists > 0 && rank >= max_lists) ||
        (max_codes > 0 && progress.codes >= max_codes) ||
        (max_empty_lists > 0 && progress.empty_lists >= max_empty_lists)) {
        return 0;
    }
    if (max_codes == 0) {
        return probe.rows;
    }
    const CodeList& list = corpus.open(probe.list_no);
    const size_t rows =
            whole_lists ? list.size() : std::min(list.size(), max_codes - progress.codes);
    progress.codes += rows;
    for (size_t offset = 0; corpus.filtered && offset < rows; offset++) {
        progress.codes -= !corpus.admits(list.id(offset));
    }
    return uint32_t(rows);
}

} // namespace faiss_tq
