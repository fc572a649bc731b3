#include <faiss_tq/index/partition/ListsCorpus.h>

#include <algorithm>

namespace faiss_tq {

namespace {

// Mapping a pool's first slab costs more than a query, so each thread keeps its latest pool.
std::shared_ptr<PagePool> conversion_pool(const CodeLayout& layout) {
    static thread_local std::shared_ptr<PagePool> pool;
    if (!pool || pool->layout.d != layout.d ||
        pool->layout.magnitude_bits != layout.magnitude_bits) {
        pool = std::make_shared<PagePool>(layout);
    }
    return pool;
}

} // namespace

ListsCorpus::ListsCorpus(
        const Partition& partition,
        const Centroids& current,
        const faiss::SearchParametersIVF* params)
    : partition_(partition),
      centroids_(current),
      own_(partition.pages()),
      sel_(params ? params->sel : nullptr),
      context_(params ? params->inverted_list_context : nullptr) {
    filtered = sel_ != nullptr;
    rows = partition.rows();
    cold = rows && rows->file() && partition.cold_pages()->are_likely();
}

void ListsCorpus::announce(size_t n, Ranking* rankings, size_t ranks) const {
    if (own_ != nullptr || rows != nullptr) {
        return;
    }
    std::vector<faiss::idx_t> keys;
    for (size_t i = 0; i < n; i++) {
        Ranking& ranking = rankings[i];
        for (size_t rank = 0; rank < ranks && ranking.reaches(rank); rank++) {
            const uint32_t list_no = ranking[rank].list_no;
            keys.push_back(list_no == kNone ? -1 : faiss::idx_t(list_no));
        }
    }
    partition_.index.invlists->prefetch_lists(keys.data(), int(keys.size()));
}

const CodeList& ListsCorpus::open(size_t list_no) {
    if (own_ != nullptr) {
        return (*own_)[list_no];
    }
    if (converted_list_ == list_no) {
        return *converted_;
    }
    const faiss::InvertedLists& lists = *partition_.index.invlists;
    CodeList& list = converted_.emplace(conversion_pool(partition_.codec.layout));
    if (lists.use_iterator) {
        const std::unique_ptr<faiss::InvertedListsIterator> entry(
                lists.get_iterator(list_no, context_));
        for (; entry->is_available(); entry->next()) {
            const auto [id, code] = entry->get_id_and_codes();
            list.append(id, code);
        }
    } else if (const size_t size = lists.list_size(list_no); size > 0) {
        faiss::InvertedLists::ScopedIds ids(&lists, list_no);
        faiss::InvertedLists::ScopedCodes codes(&lists, list_no);
        list.reserve(size);
        for (size_t offset = 0; offset < size; offset++) {
            list.append(ids[offset], codes.get() + offset * lists.code_size);
        }
    }
    converted_list_ = list_no;
    return list;
}

const CodeList* ListsCorpus::peek(size_t list_no) const {
    return own_ ? &(*own_)[list_no] : nullptr;
}

Anchor ListsCorpus::anchor(size_t list_no) const {
    return partition_.anchor(centroids_, list_no);
}

// For most lists the top is the second of a few, so that one outlier does not count.
Corpus::Lengths ListsCorpus::lengths(bool of_all) const {
    constexpr size_t kLists = 16;
    const size_t nlist = partition_.index.nlist;
    float first = 0, second = 0, least = 0;
    for (size_t i = 0, n = of_all ? nlist : std::min(kLists, nlist); (rows || own_) && i < n; i++) {
        const size_t list_no = i * nlist / n;
        const float length =
                rows ? rows->lists()[list_no].summary.longest : (*own_)[list_no].summary().longest;
        second = std::max(second, std::min(first, length));
        first = std::max(first, length);
        least = least == 0 || (0 < length && length < least) ? length : least;
    }
    return {least, of_all ? first : second};
}

bool ListsCorpus::admits(int64_t id) const {
    return sel_->is_member(id);
}

} // namespace faiss_tq
