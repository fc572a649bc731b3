#include "settings.h"

#include <faiss_tq/index/settings_table.h>

#include "interpreter.h"

namespace faiss_tq::python {

namespace {

NamedSettings settings_of(faiss::SearchParameters* params) {
    return {dynamic_cast<SearchParametersIVFTQ&>(*params), Setting::Scope::search};
}

// It alone may be absent from a call's settings, and then follows the index.
std::optional<double>* target_if_named(faiss::SearchParameters* params, std::string_view name) {
    return name == "recall_target" ? &dynamic_cast<SearchParametersIVFTQ&>(*params).recall_target
                                   : nullptr;
}

PyObject* to_python(const Setting& setting, Setting::Value value) {
    switch (setting.field.type) {
        case Setting::Type::flag:
            return PyBool_FromLong(value != 0);
        case Setting::Type::whole:
            return PyLong_FromUnsignedLongLong(uint64_t(value));
        default:
            return PyFloat_FromDouble(double(value));
    }
}

// A count past 2^53 would be rounded on its way through a float.
Setting::Value from_python(PyObject* number) {
    if (PyLong_Check(number)) {
        const uint64_t count = PyLong_AsUnsignedLongLong(number);
        if (!PyErr_Occurred()) {
            return count;
        }
        PyErr_Clear();
    }
    return PyFloat_AsDouble(checked(PyNumber_Float(number)).get());
}

PyObject* get_named(const NamedSettings& named, const char* name) {
    return to_python(named.find(name), named.get(name));
}

} // namespace

PyObject* settings() {
    constexpr const char* kScopes[] = {"search", "index", "ivf"};
    Reference rows = checked(PyList_New(0));
    for (const Setting& setting : all_settings()) {
        const Reference row = checked(Py_BuildValue(
                "ssNs", setting.name, kScopes[int(setting.field.scope)],
                to_python(setting, setting.field.initial), setting.meaning));
        if (PyList_Append(rows.get(), row.get()) != 0) {
            throw PendingError();
        }
    }
    return rows.release();
}

PyObject* setting(faiss::Index* index, const char* name) {
    return get_named(NamedSettings(*index), name);
}

PyObject* setting(faiss::SearchParameters* params, const char* name) {
    if (const std::optional<double>* target = target_if_named(params, name)) {
        return *target ? PyFloat_FromDouble(**target) : Py_NewRef(Py_None);
    }
    return get_named(settings_of(params), name);
}

void set_setting(faiss::Index* index, const char* name, PyObject* value) {
    NamedSettings(*index).set(name, from_python(value));
}

void set_setting(faiss::SearchParameters* params, const char* name, PyObject* value) {
    if (std::optional<double>* target = target_if_named(params, name); target == nullptr) {
        settings_of(params).set(name, from_python(value));
    } else if (value == Py_None) {
        target->reset();
    } else {
        *target = checked_target(double(from_python(value)));
    }
}

} // namespace faiss_tq::python
