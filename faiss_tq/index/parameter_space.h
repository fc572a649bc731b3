#pragma once

#include <string>

#include <faiss/AutoTune.h>

#include <faiss_tq/scan/ScanSettings.h>

namespace faiss_tq {

/// faiss::ParameterSpace, which also sets the settings of a TQ index, inside
/// any wrapper that FAISS looks into.
struct ParameterSpace : faiss::ParameterSpace {
    using faiss::ParameterSpace::set_index_parameter;

    void set_index_parameter(
            faiss::Index* index, const std::string& name, double value) const override;
};

/// Sets a field by its name, and returns false for any other name. A value
/// out of range throws and changes nothing.
bool set_scan_setting(ScanSettings& settings, const std::string& name, double value);

} // namespace faiss_tq
