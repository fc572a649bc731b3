#include "calls.h"

#include <cstring>

#include <faiss/impl/FaissException.h>

#include <faiss_tq/index/IndexIVFTQ.h>

#include "interpreter.h"

namespace faiss_tq::python {

namespace {

/// The memory of a Python array, held for as long as this lives.
class ArrayView {
 public:
    ArrayView(PyObject* array, int flags)
        : valid_(PyObject_GetBuffer(array, &view_, flags | PyBUF_STRIDES) == 0) {
        if (!valid_) {
            PyErr_Clear();
        }
    }
    ArrayView(const ArrayView&) = delete;
    ~ArrayView() {
        if (valid_) {
            PyBuffer_Release(&view_);
        }
    }

    template <class T>
    bool is_matrix_of() const {
        return valid_ && view_.ndim == 2 && view_.itemsize == sizeof(T) &&
               PyBuffer_IsContiguous(&view_, 'C');
    }

    /// Needs PyBUF_FORMAT. NumPy writes "f" only for aligned floats in the machine's byte order.
    bool holds_vectors(int d) const {
        return is_matrix_of<float>() && std::strcmp(view_.format, "f") == 0 && columns() == d;
    }

    Py_ssize_t rows() const {
        return view_.shape[0];
    }
    Py_ssize_t columns() const {
        return view_.shape[1];
    }
    template <class T>
    T* data() const {
        return static_cast<T*>(view_.buf);
    }

 private:
    Py_buffer view_;
    bool valid_;
};

class CallbackSource : public VectorSource {
 public:
    CallbackSource(PyObject* callback, int d) : callback_(callback), d_(d) {}

    void fetch(faiss::idx_t n, const faiss::idx_t* ids, float* x) const override {
        if (n == 0) {
            return;
        }
        const WithGil gil;
        const Reference bytes = checked(
                PyBytes_FromStringAndSize(reinterpret_cast<const char*>(ids), n * sizeof(*ids)));
        const Reference array =
                checked(PyObject_CallFunctionObjArgs(callback_, bytes.get(), nullptr));
        const ArrayView rows(array.get(), PyBUF_FORMAT);
        if (!rows.holds_vectors(d_) || rows.rows() != n) {
            throw faiss::FaissException("the source did not return one float32 vector an id");
        }
        std::memcpy(x, rows.data<float>(), n * d_ * sizeof(float));
    }

 private:
    PyObject* callback_;
    int d_;
};

} // namespace

bool search(
        const faiss::Index* index,
        PyObject* x,
        PyObject* distances,
        PyObject* labels,
        const faiss::SearchParameters* params) {
    const ArrayView queries(x, PyBUF_FORMAT);
    const ArrayView scores(distances, PyBUF_WRITABLE), ids(labels, PyBUF_WRITABLE);
    if (!queries.holds_vectors(index->d) || !scores.is_matrix_of<float>() ||
        !ids.is_matrix_of<faiss::idx_t>()) {
        return false;
    }
    const WithoutGil released;
    index->search(
            queries.rows(), queries.data<float>(), ids.columns(), scores.data<float>(),
            ids.data<faiss::idx_t>(), params);
    return true;
}

void refresh(faiss::Index* index, size_t nlist, PyObject* fetch, PyObject* progress) {
    const CallbackSource source(fetch, index->d);
    IndexIVFTQ::Progress report;
    if (progress != Py_None) {
        report = [progress](size_t done, size_t total) {
            const WithGil gil;
            checked(PyObject_CallFunction(progress, "nn", Py_ssize_t(done), Py_ssize_t(total)));
        };
    }
    const WithoutGil released;
    dynamic_cast<IndexIVFTQ&>(*index).refresh(nlist, fetch == Py_None ? nullptr : &source, report);
}

PyObject* health(const faiss::Index* index) {
    const Health report = [index] {
        const WithoutGil released;
        return dynamic_cast<const IndexIVFTQ&>(*index).health();
    }();
    return Py_BuildValue(
            "nddnN", Py_ssize_t(report.nlist), report.imbalance, report.residual_ratio,
            Py_ssize_t(report.held), PyBool_FromLong(report.refresh_advised));
}

} // namespace faiss_tq::python
