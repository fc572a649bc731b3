#include "search.h"

#define NPY_NO_DEPRECATED_API NPY_1_7_API_VERSION
#include <numpy/arrayobject.h>

#include "interpreter.h"

namespace faiss_tq::python {

namespace {

PyArrayObject* as_array(PyObject* object) {
    return reinterpret_cast<PyArrayObject*>(object);
}

template <class T>
T* data_of(PyObject* array) {
    return static_cast<T*>(PyArray_DATA(as_array(array)));
}

bool holds_queries(PyObject* x, int d) {
    return PyArray_CheckExact(x) && PyArray_TYPE(as_array(x)) == NPY_FLOAT32 &&
           PyArray_ISCARRAY_RO(as_array(x)) && PyArray_NDIM(as_array(x)) == 2 &&
           PyArray_DIM(as_array(x), 1) == d;
}

} // namespace

PyObject* search(
        const faiss::Index* searched,
        PyObject* x,
        PyObject* k,
        const faiss::SearchParameters* params) {
    if (PyArray_ImportNumPyAPI() < 0) {
        throw PendingError();
    }
    int overflow = 0;
    const long count = PyLong_CheckExact(k) ? PyLong_AsLongAndOverflow(k, &overflow) : 0;
    if (count < 1 || !holds_queries(x, searched->d)) {
        Py_RETURN_NONE;
    }
    const npy_intp shape[] = {PyArray_DIM(as_array(x), 0), count};
    const Reference scores = checked(PyArray_SimpleNew(2, shape, NPY_FLOAT32));
    const Reference ids = checked(PyArray_SimpleNew(2, shape, NPY_INT64));
    const float* queries = data_of<float>(x);
    {
        const WithoutGil released;
        searched->search(
                shape[0], queries, count, data_of<float>(scores.get()),
                data_of<faiss::idx_t>(ids.get()), params);
    }
    return PyTuple_Pack(2, scores.get(), ids.get());
}

} // namespace faiss_tq::python
