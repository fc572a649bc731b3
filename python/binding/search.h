// The usual search, in as few steps as a call from Python can take: a lone query feels each one.

#pragma once

#include <Python.h>

#include <faiss/Index.h>

namespace faiss_tq::python {

/// Returns the scores and the ids. Returns None, having done nothing, unless `x` is an aligned,
/// C-contiguous float32 ndarray of shape (n, d), and `k` is an int above 0.
PyObject* search(
        const faiss::Index* searched,
        PyObject* x,
        PyObject* k,
        const faiss::SearchParameters* params);

} // namespace faiss_tq::python
