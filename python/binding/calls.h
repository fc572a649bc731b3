// The calls that take Python objects.

#pragma once

#include <Python.h>

#include <faiss/Index.h>

namespace faiss_tq::python {

/// Searches into `distances` and `labels`, new arrays of shape (n, k). Returns false, having done
/// nothing, unless `x` is an aligned, C-contiguous float32 array of shape (n, d).
bool search(
        const faiss::Index* index,
        PyObject* x,
        PyObject* distances,
        PyObject* labels,
        const faiss::SearchParameters* params);

/// `fetch` maps the bytes of n int64 ids to n float32 rows. It and `progress` may be None.
void refresh(faiss::Index* index, size_t nlist, PyObject* fetch, PyObject* progress);

/// The fields of faiss_tq::Health, as a tuple.
PyObject* health(const faiss::Index* index);

} // namespace faiss_tq::python
