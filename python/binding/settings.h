// The table of settings, with values as Python's bool, int and float.

#pragma once

#include <Python.h>

#include <faiss/Index.h>

namespace faiss_tq::python {

/// A list of (name, scope, default, meaning). The scope is "search", "index" or "ivf".
PyObject* settings();

PyObject* setting(faiss::Index* index, const char* name);
PyObject* setting(faiss::SearchParameters* params, const char* name);
void set_setting(faiss::Index* index, const char* name, PyObject* value);
void set_setting(faiss::SearchParameters* params, const char* name, PyObject* value);

} // namespace faiss_tq::python
