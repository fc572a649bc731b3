#pragma once

#include <faiss/Clustering.h>
#include <faiss/Index.h>
#include <faiss/impl/IDSelector.h>
#include <faiss/invlists/DirectMap.h>
#include <faiss/invlists/InvertedLists.h>

namespace faiss {

struct CodePacker;
struct RangeQueryResult;

struct Level1Quantizer {
    Index* quantizer;
    size_t nlist;
    char quantizer_trains_alone;
    bool own_fields;
    ClusteringParameters cp;
    Index* clustering_index;

    Level1Quantizer();
    Level1Quantizer(Index*, size_t);
    ~Level1Quantizer();
    void train_q1(size_t, const float*, bool verbose, MetricType);
    size_t coarse_code_size() const;
    void encode_listno(idx_t, uint8_t*) const;
    idx_t decode_listno(const uint8_t*) const;
};

struct SearchParametersIVF : SearchParameters {
    size_t nprobe = 1;
    size_t max_codes = 0;
    size_t max_lists_num = 0;
    bool ensure_topk_full = false;
    size_t max_empty_result_buckets = 0;
#if FAISS_TQ_ABI >= 11601
    bool sel_after_distance = false;
#endif
    SearchParameters* quantizer_params = nullptr;
    void* inverted_list_context = nullptr;
};
using IVFSearchParameters = SearchParametersIVF;

struct IndexIVFStats {
    size_t nq = 0;
    size_t nlist = 0;
    size_t ndis = 0;
    size_t nheap_updates = 0;
    double quantization_time = 0;
    double search_time = 0;

    void reset();
    void add(const IndexIVFStats&);
};
extern IndexIVFStats indexIVF_stats;

struct InvertedListScanner {
    idx_t list_no = -1;
    bool keep_max = false;
    bool store_pairs;
    const IDSelector* sel;
#if FAISS_TQ_ABI >= 11601
    bool sel_after_distance = false;
#endif
    size_t code_size = 0;

    InvertedListScanner(bool pairs = false, const IDSelector* selector = nullptr)
        : store_pairs(pairs), sel(selector) {}

    virtual void set_query(const float*) = 0;
    virtual void set_list(idx_t, float);
    virtual float distance_to_code(const uint8_t*) const = 0;
#if FAISS_TQ_ABI >= 11600
    virtual void distances_to_codes(size_t, const uint8_t*, float*) const;
#endif
    virtual size_t iterate_codes(InvertedListsIterator*, float*, idx_t*, size_t, size_t&) const;
    virtual void scan_codes_range(
            size_t, const uint8_t*, const idx_t*, float, RangeQueryResult&) const;
    virtual void iterate_codes_range(
            InvertedListsIterator*, float, RangeQueryResult&, size_t&) const;
    virtual size_t scan_codes(size_t, const uint8_t*, const idx_t*, ResultHandler&) const;
    virtual ~InvertedListScanner() = default;
};

struct IndexIVFInterface : Level1Quantizer {
    size_t nprobe;
    size_t max_codes;

    virtual void search_preassigned(
            idx_t,
            const float*,
            idx_t,
            const idx_t*,
            const float*,
            float*,
            idx_t*,
            bool,
            const SearchParametersIVF* = nullptr,
            IndexIVFStats* = nullptr) const = 0;
    virtual void range_search_preassigned(
            idx_t,
            const float*,
            float,
            const idx_t*,
            const float*,
            RangeSearchResult*,
            bool = false,
            const SearchParametersIVF* = nullptr,
            IndexIVFStats* = nullptr) const = 0;
    virtual ~IndexIVFInterface() = default;
};

struct IndexIVF : Index, IndexIVFInterface {
    InvertedLists* invlists;
    bool own_invlists;
    size_t code_size;
    int parallel_mode;
    const int PARALLEL_MODE_NO_HEAP_INIT;
    DirectMap direct_map;
    bool by_residual;

    IndexIVF();
    IndexIVF(
            Index* coarse,
            size_t dim,
            size_t lists,
            size_t bytes_a_code,
            MetricType = METRIC_L2,
            bool own_lists = true);
    ~IndexIVF() override;

    // Index's slots.
    void train(idx_t, const float*) override;
#if FAISS_TQ_ABI >= 11600
    void train_ex(idx_t, const void*, NumericType) override;
#endif
    void add(idx_t, const float*) override;
    void add_with_ids(idx_t, const float*, const idx_t*) override;
    void search(idx_t, const float*, idx_t, float*, idx_t*, const SearchParameters* = nullptr)
            const override;
    void search1(const float*, ResultHandler&, SearchParameters* = nullptr) const override;
    void range_search(
            idx_t,
            const float*,
            float,
            RangeSearchResult*,
            const SearchParameters* = nullptr) const override;
    void reset() override;
    size_t remove_ids(const IDSelector&) override;
    void reconstruct(idx_t, float*) const override;
    void reconstruct_n(idx_t, idx_t, float*) const override;
    void search_and_reconstruct(
            idx_t, const float*, idx_t, float*, idx_t*, float*, const SearchParameters* = nullptr)
            const override;
    size_t sa_code_size() const override;
    void sa_encode(idx_t, const float*, uint8_t*) const override;
    void merge_from(Index&, idx_t) override;
    void check_compatible_for_merge(const Index&) const override;
    void add_sa_codes(idx_t, const uint8_t*, const idx_t*) override;

    // New slots.
#if FAISS_TQ_ABI >= 11600
    virtual void train_encoded(idx_t, const uint8_t*, const Index*);
#endif
    virtual void add_core(idx_t, const float*, const idx_t*, const idx_t*, void* = nullptr);
    virtual void encode_vectors(
            idx_t, const float*, const idx_t*, uint8_t*, bool = false) const = 0;
    virtual void decode_vectors(idx_t, const uint8_t*, const idx_t*, float*) const;
    virtual void train_encoder(idx_t, const float*, const idx_t*);
    virtual idx_t train_encoder_num_vectors() const;
    void search_preassigned(
            idx_t,
            const float*,
            idx_t,
            const idx_t*,
            const float*,
            float*,
            idx_t*,
            bool,
            const SearchParametersIVF* = nullptr,
            IndexIVFStats* = nullptr) const override;
    void range_search_preassigned(
            idx_t,
            const float*,
            float,
            const idx_t*,
            const float*,
            RangeSearchResult*,
            bool = false,
            const SearchParametersIVF* = nullptr,
            IndexIVFStats* = nullptr) const override;
    virtual InvertedListScanner* get_InvertedListScanner(
            bool = false, const IDSelector* = nullptr, const SearchParametersIVF* = nullptr) const;
    virtual void update_vectors(int, const idx_t*, const float*);
#if FAISS_TQ_ABI >= 11601
    virtual
#endif
            void search_and_return_codes(
                    idx_t,
                    const float*,
                    idx_t,
                    float*,
                    idx_t*,
                    uint8_t*,
                    bool = false,
                    const SearchParameters* = nullptr) const;
    virtual void reconstruct_from_offset(int64_t, int64_t, float*) const;
    virtual CodePacker* get_CodePacker() const;
    virtual void copy_subset_to(IndexIVF&, InvertedLists::subset_type_t, idx_t, idx_t) const;

    void make_direct_map(bool = true);
    void set_direct_map_type(DirectMap::Type);
    void replace_invlists(InvertedLists*, bool own = false);
};

} // namespace faiss
