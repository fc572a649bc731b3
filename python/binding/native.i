// The extension holds functions only. They take and return pointers to FAISS's classes, whose
// proxies SWIG finds in the table of types that it shares with the faiss module. Our Python classes
// are written by hand on top of those proxies.

%module _native

%{
#include <faiss_tq/abi/check.h>
#include <faiss_tq/index/factory.h>
#include <faiss_tq/index/io.h>
#include <faiss_tq/index/remove_ids.h>
#include <faiss_tq/index/take_back.h>
#include <faiss_tq/index/warning.h>

#include "calls.h"
#include "interpreter.h"
#include "members.h"
#include "openmp.h"
#include "search.h"
#include "settings.h"
%}

// Deleting an owned proxy drops a reference to SWIG's shared table of types. Only the module that
// made the table takes one when it creates a proxy, and `own(True)` takes none. So the table gets
// more references than a process will drop, or it would be freed while in use.
%init %{
    Swig_Capsule_global = PyObject_GetAttrString(
            PyImport_AddModule("swig_runtime_data" SWIG_RUNTIME_VERSION), SWIGPY_CAPSULE_ATTR_NAME);
    if (!Swig_Capsule_global) {
#if SWIG_VERSION < 0x040400
        return nullptr;
#else
        return -1;
#endif
    }
    Py_SET_REFCNT(Swig_Capsule_global, Py_REFCNT(Swig_Capsule_global) + (1 << 30));
    faiss_tq::set_warning_handler(faiss_tq::python::warn_in_python);
%}

%include <std_string.i>

typedef long int64_t;
typedef unsigned long uint64_t;
typedef unsigned char uint8_t;

namespace faiss {
struct IDSelector;
struct Index;
struct IndexIVF;
struct InvertedLists;
struct IOReader;
struct IOWriter;
struct ParameterSpace;
struct SearchParameters;
struct SearchParametersIVF;
enum MetricType : unsigned;
}

// The indexes take locks, so no call may hold the interpreter's while it waits.
%exception {
    try {
        const faiss_tq::python::WithoutGil released;
        $action
    } catch (...) {
        faiss_tq::python::raise_current_exception();
        SWIG_fail;
    }
}

%newobject index_factory;
%newobject read_index;
%newobject clone_index;
%newobject new_ivf;
%newobject new_flat;
%newobject new_search_parameters;
%newobject new_parameter_space;

namespace faiss_tq {
faiss::Index* index_factory(int, const char*, faiss::MetricType, bool);
bool mentions_tq(const std::string&);
faiss::Index* read_index(const char*, int);
faiss::Index* read_index(faiss::IOReader*, int);
void write_index(const faiss::Index*, const char*, int);
void write_index(const faiss::Index*, faiss::IOWriter*, int);
faiss::Index* clone_index(const faiss::Index*);
size_t remove_ids(faiss::Index*, const faiss::IDSelector&);
bool can_take_back(const faiss::Index*);
void take_back(faiss::Index*, int64_t);
int verify(const char*);
bool is_tq(const faiss::Index*);
bool contains_tq(const faiss::Index*);

namespace abi {
std::string vtable_mismatch(const faiss::Index*);
std::string declared_fields();
}
}

namespace faiss_tq {
struct ExactLinks;
}

%include "members.h"
%include "openmp.h"

// These handle Python objects, and release the interpreter's lock themselves.
%exception {
    try {
        $action
    } catch (...) {
        faiss_tq::python::raise_current_exception();
        SWIG_fail;
    }
}

// SWIG tells a pointer of another module by the name of its type, which takes a microsecond. A
// pointer of the same kind as the last one is taken as it is.
%typemap(in) const faiss::Index* searched {
    static PyTypeObject* known_class = nullptr;
    static swig_type_info* known_type = nullptr;
    const auto* pointer = reinterpret_cast<SwigPyObject*>($input);
    if (Py_TYPE($input) == known_class && pointer->ty == known_type) {
        $1 = static_cast<faiss::Index*>(pointer->ptr);
    } else {
        void* converted = nullptr;
        if (!SWIG_IsOK(SWIG_ConvertPtr($input, &converted, $descriptor, SWIG_POINTER_NO_NULL))) {
            SWIG_exception_fail(SWIG_TypeError, "search needs an index");
        }
        $1 = static_cast<faiss::Index*>(converted);
        if (SwigPyObject_Check($input) && pointer->ptr == converted) {
            known_class = Py_TYPE($input);
            known_type = pointer->ty;
        }
    }
}

%include "calls.h"
%include "search.h"
%include "settings.h"
