// The few dealings with the Python interpreter that the binding has.

#pragma once

#include <Python.h>

#include <exception>
#include <memory>
#include <new>
#include <string>

#include <faiss/impl/FaissException.h>

namespace faiss_tq::python {

class WithoutGil {
 public:
    WithoutGil() : thread_(PyEval_SaveThread()) {}
    WithoutGil(const WithoutGil&) = delete;
    ~WithoutGil() {
        PyEval_RestoreThread(thread_);
    }

 private:
    PyThreadState* thread_;
};

class WithGil {
 public:
    WithGil() : state_(PyGILState_Ensure()) {}
    WithGil(const WithGil&) = delete;
    ~WithGil() {
        PyGILState_Release(state_);
    }

 private:
    PyGILState_STATE state_;
};

/// Unwinds the C++ stack while a Python exception is pending on this thread. FAISS's own binding
/// leaves that one in place only for a FaissException.
struct PendingError : faiss::FaissException {
    PendingError() : faiss::FaissException("a call into Python failed") {}
};

using Reference = std::unique_ptr<PyObject, void (*)(PyObject*)>;

/// Takes the result of a call into Python.
inline Reference checked(PyObject* result) {
    if (!result) {
        throw PendingError();
    }
    return {result, Py_DecRef};
}

/// A filter may turn the warning into an exception.
inline void warn_in_python(const std::string& message) {
    const WithGil gil;
    if (PyErr_WarnEx(PyExc_UserWarning, message.c_str(), 1) != 0) {
        throw PendingError();
    }
}

/// In a catch block, sets the Python exception that FAISS would. One that is pending, such as
/// KeyboardInterrupt, is the cause, and stays.
inline void raise_current_exception() {
    if (PyErr_Occurred()) {
        return;
    }
    try {
        throw;
    } catch (const std::bad_alloc&) {
        PyErr_NoMemory();
    } catch (const std::exception& error) {
        // Formatting tolerates a message that quotes bytes of a damaged file.
        PyErr_Format(PyExc_RuntimeError, "%s", error.what());
    }
}

} // namespace faiss_tq::python
