#include <faiss_tq/index/parameter_space.h>

#include <faiss_tq/index/settings_table.h>

namespace faiss_tq {

bool set_scan_setting(ScanSettings& settings, const std::string& name, double value) {
    const NamedSettings named(settings, Setting::Scope::search);
    if (named.has(name)) {
        named.set(name, value);
    }
    return named.has(name);
}

void ParameterSpace::set_index_parameter(
        faiss::Index* index, const std::string& name, double value) const {
    if (dynamic_cast<TQSettings*>(index) && NamedSettings(*index).has(name)) {
        NamedSettings(*index).set(name, value);
    } else {
        // FAISS calls back here for the index inside each wrapper, and refuses an unknown name.
        faiss::ParameterSpace::set_index_parameter(index, name, value);
    }
}

} // namespace faiss_tq
