#include <faiss_tq/abi/check.h>

#include <dlfcn.h>
#include <link.h>

#include <cstddef>
#include <memory>
#include <vector>

#include <faiss/AutoTune.h>
#include <faiss/IndexFlatCodes.h>
#include <faiss/IndexIDMap.h>
#include <faiss/IndexIVF.h>
#include <faiss/IndexIVFIndependentQuantizer.h>
#include <faiss/IndexPreTransform.h>
#include <faiss/IndexRefine.h>
#include <faiss/IndexRowwiseMinMax.h>
#include <faiss/clone_index.h>
#include <faiss/impl/AuxIndexStructures.h>
#include <faiss/impl/IDSelector.h>
#include <faiss/impl/io.h>

// A probe makes the compiler lay out a FAISS class's vtable from our declarations, with one slot
// more. The extension exports these vtables, so that they can be read without making an object.
#define PROBE(name)                \
    struct name : faiss::name {    \
        virtual void extra_slot(); \
    };                             \
    void name::extra_slot() {}

namespace probe {
PROBE(Cloner)
PROBE(Index)
PROBE(IndexIVF)
PROBE(InvertedLists)
PROBE(InvertedListsIterator)
PROBE(InvertedListScanner)
PROBE(IOReader)
PROBE(IOWriter)
PROBE(ParameterSpace)
PROBE(RangeSearchResult)
PROBE(VectorTransform)
} // namespace probe

namespace faiss_tq::abi {

namespace {

using Slots = std::vector<const void*>;

/// The shared library that holds an address. Its fields are null if there is none.
Dl_info library_of(const void* address) {
    Dl_info info{};
    return dladdr(address, &info) ? info : Dl_info{};
}

/// The vtable of `scope::name` in a loaded library, or nothing if it is not exported.
Slots read_vtable(const Dl_info& library, const std::string& scope, const std::string& name) {
    const std::string symbol = "_ZTVN" + std::to_string(scope.size()) + scope +
                               std::to_string(name.size()) + name + "E";
    const std::shared_ptr<void> handle(
            dlopen(library.dli_fname, RTLD_NOW | RTLD_NOLOAD), [](void* open) {
                if (open) {
                    dlclose(open);
                }
            });
    const auto* slots =
            static_cast<const void**>(handle ? dlsym(handle.get(), symbol.c_str()) : nullptr);
    Dl_info info;
    void* entry = nullptr;
    if (!slots || !dladdr1(slots, &info, &entry, RTLD_DL_SYMENT) || !entry) {
        return {};
    }
    return Slots(slots, slots + static_cast<const ElfW(Sym)*>(entry)->st_size / sizeof(void*));
}

std::string compare_vtables(
        const Dl_info& faiss, const Dl_info& extension, const std::string& name) {
    const Slots theirs = read_vtable(faiss, "faiss", name);
    Slots ours = read_vtable(extension, "probe", name);
    if (ours.size() != theirs.size() + 1) {
        return name + " has another number of virtual functions";
    }
    // The extra slot ends the primary vtable. Only IndexIVF has a second one after it, of 6 words.
    ours.erase(ours.end() - (name == "IndexIVF" ? 7 : 1));
    for (size_t i = 0; i < ours.size(); i++) {
        // Destructors, type information and inline functions are our own copies, or absent.
        const bool own = !ours[i] || library_of(ours[i]).dli_fbase == extension.dli_fbase;
        if (!own && ours[i] != theirs[i]) {
            return name + " has another function in word " + std::to_string(i) + " of its vtable";
        }
    }
    return "";
}

} // namespace

std::string vtable_mismatch(const faiss::Index* stock) {
    const Dl_info faiss = library_of(*reinterpret_cast<const void* const*>(stock));
    const Dl_info extension = library_of(reinterpret_cast<const void*>(&vtable_mismatch));
    for (const char* name :
         {"Cloner", "Index", "IndexIVF", "InvertedLists", "InvertedListsIterator",
          "InvertedListScanner", "IOReader", "IOWriter", "ParameterSpace", "RangeSearchResult",
          "VectorTransform"}) {
        if (std::string mismatch = compare_vtables(faiss, extension, name); !mismatch.empty()) {
            return mismatch;
        }
    }
    return "";
}

#pragma GCC diagnostic ignored "-Winvalid-offsetof"
#define FIELD(type, field) \
    describe(#type " " #field, offsetof(faiss::type, field), sizeof(faiss::type::field))

std::string declared_fields() {
    std::string lines;
    auto describe = [&lines](const char* name, size_t offset, size_t size) {
        lines += name + (" " + std::to_string(offset)) + " " + std::to_string(size) + "\n";
    };

    FIELD(Index, d);
    FIELD(Index, ntotal);
    FIELD(Index, verbose);
    FIELD(Index, is_trained);
    FIELD(Index, metric_type);
    FIELD(Index, metric_arg);

    FIELD(ClusteringParameters, niter);
    FIELD(ClusteringParameters, nredo);
    FIELD(ClusteringParameters, verbose);
    FIELD(ClusteringParameters, spherical);
    FIELD(ClusteringParameters, int_centroids);
    FIELD(ClusteringParameters, update_index);
    FIELD(ClusteringParameters, frozen_centroids);
    FIELD(ClusteringParameters, min_points_per_centroid);
    FIELD(ClusteringParameters, max_points_per_centroid);
    FIELD(ClusteringParameters, seed);
    FIELD(ClusteringParameters, decode_block_size);
    FIELD(ClusteringParameters, check_input_data_for_NaNs);
    FIELD(ClusteringParameters, use_faster_subsampling);
    FIELD(ClusteringParameters, init_method);
    FIELD(ClusteringParameters, afkmc2_chain_length);
    FIELD(ClusteringParameters, early_stop_threshold);
#if FAISS_TQ_ABI >= 11501
    FIELD(ClusteringParameters, use_super_kmeans);
#endif

    FIELD(IndexIVF, quantizer);
    FIELD(IndexIVF, nlist);
    FIELD(IndexIVF, quantizer_trains_alone);
    FIELD(IndexIVF, own_fields);
    FIELD(IndexIVF, cp);
    FIELD(IndexIVF, clustering_index);
    FIELD(IndexIVF, nprobe);
    FIELD(IndexIVF, max_codes);
    FIELD(IndexIVF, invlists);
    FIELD(IndexIVF, own_invlists);
    FIELD(IndexIVF, code_size);
    FIELD(IndexIVF, parallel_mode);
    FIELD(IndexIVF, PARALLEL_MODE_NO_HEAP_INIT);
    FIELD(IndexIVF, direct_map);
    FIELD(IndexIVF, by_residual);

    FIELD(SearchParametersIVF, sel);
    FIELD(SearchParametersIVF, nprobe);
    FIELD(SearchParametersIVF, max_codes);
    FIELD(SearchParametersIVF, max_lists_num);
    FIELD(SearchParametersIVF, ensure_topk_full);
    FIELD(SearchParametersIVF, max_empty_result_buckets);
#if FAISS_TQ_ABI >= 11601
    FIELD(SearchParametersIVF, sel_after_distance);
#endif
    FIELD(SearchParametersIVF, quantizer_params);
    FIELD(SearchParametersIVF, inverted_list_context);

    FIELD(InvertedListScanner, list_no);
    FIELD(InvertedListScanner, keep_max);
    FIELD(InvertedListScanner, store_pairs);
    FIELD(InvertedListScanner, sel);
#if FAISS_TQ_ABI >= 11601
    FIELD(InvertedListScanner, sel_after_distance);
#endif
    FIELD(InvertedListScanner, code_size);

    FIELD(InvertedLists, nlist);
    FIELD(InvertedLists, code_size);
    FIELD(InvertedLists, use_iterator);

    FIELD(DirectMap, type);
    FIELD(DirectMap, array);
    FIELD(DirectMap, hashtable);

    FIELD(IndexIVFStats, nq);
    FIELD(IndexIVFStats, nlist);
    FIELD(IndexIVFStats, ndis);
    FIELD(IndexIVFStats, nheap_updates);
    FIELD(IndexIVFStats, quantization_time);
    FIELD(IndexIVFStats, search_time);

    FIELD(IDSelectorRange, imin);
    FIELD(IDSelectorRange, imax);
    FIELD(IDSelectorRange, assume_sorted);

    // Python does not see its set, whose place these two pin.
    FIELD(IDSelectorBatch, nbits);
    FIELD(IDSelectorBatch, mask);

    FIELD(IDSelectorBitmap, n);
    FIELD(IDSelectorBitmap, bitmap);

    FIELD(IDSelectorNot, sel);
    FIELD(IDSelectorAnd, lhs);
    FIELD(IDSelectorAnd, rhs);
    FIELD(IDSelectorOr, lhs);
    FIELD(IDSelectorOr, rhs);
    FIELD(IDSelectorXOr, lhs);
    FIELD(IDSelectorXOr, rhs);

    FIELD(RangeSearchResult, nq);
    FIELD(RangeSearchResult, lims);
    FIELD(RangeSearchResult, labels);
    FIELD(RangeSearchResult, distances);
    FIELD(RangeSearchResult, buffer_size);

    FIELD(IndexFlatCodes, code_size);
    FIELD(IndexFlatCodes, codes);

    FIELD(IndexPreTransform, chain);
    FIELD(IndexPreTransform, index);
    FIELD(IndexPreTransform, own_fields);

    FIELD(IndexIDMap2, index);
    FIELD(IndexIDMap2, own_fields);
    FIELD(IndexIDMap2, id_map);
    FIELD(IndexIDMap2, rev_map);

    FIELD(IndexRefine, base_index);
    FIELD(IndexRefine, refine_index);
    FIELD(IndexRefine, own_fields);
    FIELD(IndexRefine, own_refine_index);
    FIELD(IndexRefine, k_factor);

    FIELD(IndexRowwiseMinMax, index);
    FIELD(IndexRowwiseMinMax, own_fields);

    FIELD(IndexIVFIndependentQuantizer, quantizer);
    FIELD(IndexIVFIndependentQuantizer, vt);
    FIELD(IndexIVFIndependentQuantizer, index_ivf);
    FIELD(IndexIVFIndependentQuantizer, own_fields);

    FIELD(ParameterSpace, parameter_ranges);
    FIELD(ParameterSpace, verbose);
    FIELD(ParameterSpace, n_experiments);
    FIELD(ParameterSpace, batchsize);
    FIELD(ParameterSpace, thread_over_batches);
    FIELD(ParameterSpace, min_test_duration);

    return lines;
}

} // namespace faiss_tq::abi
