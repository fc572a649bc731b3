#pragma once

#include <utility>

#include <faiss/MetricType.h>

namespace faiss {

struct InvertedListsIterator {
    bool has_search_callbacks_ = false;

    virtual ~InvertedListsIterator();
    virtual bool is_available() const = 0;
    virtual void next() = 0;
    virtual std::pair<idx_t, const uint8_t*> get_id_and_codes() = 0;
    virtual void on_distance_computed(idx_t, float) {}
    virtual void on_heap_changed(idx_t, idx_t) {}
};

struct InvertedLists {
    size_t nlist;
    size_t code_size;
    bool use_iterator;

    InvertedLists(size_t lists, size_t bytes_a_code);
    virtual ~InvertedLists();

    virtual size_t list_size(size_t) const = 0;
    virtual const uint8_t* get_codes(size_t) const = 0;
    virtual const idx_t* get_ids(size_t) const = 0;
    virtual void release_codes(size_t, const uint8_t*) const;
    virtual void release_ids(size_t, const idx_t*) const;
    virtual idx_t get_single_id(size_t, size_t) const;
    virtual const uint8_t* get_single_code(size_t, size_t) const;
    virtual void prefetch_lists(const idx_t*, int) const;
    virtual bool is_empty(size_t, void* = nullptr) const;
    virtual InvertedListsIterator* get_iterator(size_t, void* = nullptr) const;
    virtual size_t add_entry(size_t, idx_t, const uint8_t*, void* = nullptr);
    virtual size_t add_entries(size_t, size_t, const idx_t*, const uint8_t*) = 0;
    virtual void update_entry(size_t, size_t, idx_t, const uint8_t*);
    virtual void update_entries(size_t, size_t, size_t, const idx_t*, const uint8_t*) = 0;
    virtual void resize(size_t, size_t) = 0;
    virtual void reset();

    enum subset_type_t : int {};
    void merge_from(InvertedLists*, size_t);
    size_t copy_subset_to(InvertedLists&, subset_type_t, idx_t, idx_t) const;
    double imbalance_factor() const;
    size_t compute_ntotal() const;

    // The two guards never cross into the library, so only their interface has to match.
    class ScopedIds {
     public:
        ScopedIds(const InvertedLists* lists, size_t list)
            : lists_(*lists), list_(list), ids_(lists->get_ids(list)) {}
        ScopedIds(const ScopedIds&) = delete;
        ~ScopedIds() {
            lists_.release_ids(list_, ids_);
        }
        const idx_t* get() {
            return ids_;
        }
        idx_t operator[](size_t offset) const {
            return ids_[offset];
        }

     private:
        const InvertedLists& lists_;
        size_t list_;
        const idx_t* ids_;
    };

    class ScopedCodes {
     public:
        ScopedCodes(const InvertedLists* lists, size_t list)
            : lists_(*lists), list_(list), codes_(lists->get_codes(list)) {}
        ScopedCodes(const InvertedLists* lists, size_t list, size_t offset)
            : lists_(*lists), list_(list), codes_(lists->get_single_code(list, offset)) {}
        ScopedCodes(const ScopedCodes&) = delete;
        ~ScopedCodes() {
            lists_.release_codes(list_, codes_);
        }
        const uint8_t* get() {
            return codes_;
        }

     private:
        const InvertedLists& lists_;
        size_t list_;
        const uint8_t* codes_;
    };
};

} // namespace faiss
