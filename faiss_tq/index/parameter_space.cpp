#include <faiss_tq/index/parameter_space.h>

#include <faiss/impl/FaissException.h>

namespace faiss_tq {

namespace {

bool zero_or_one(const std::string& name, double value, const char* choices) {
    if (value != 0 && value != 1) {
        throw faiss::FaissException(name + " is " + std::to_string(value) + "; use " + choices);
    }
    return value == 1;
}

} // namespace

bool set_scan_setting(ScanSettings& settings, const std::string& name, double value) {
    if (name == "cascade") {
        settings.cascade = zero_or_one(name, value, "0 or 1");
    } else if (name == "taper") {
        settings.taper = zero_or_one(name, value, "0 or 1");
    } else if (name == "estimator") {
        settings.estimator =
                Estimator(zero_or_one(name, value, "ESTIMATOR_CENTRED (0) or ESTIMATOR_PLAIN (1)"));
    } else if (name == "cascade_margin") {
        ScanSettings trial;
        trial.cascade_margin = float(value);
        trial.check();
        settings.cascade_margin = trial.cascade_margin;
    } else {
        return false;
    }
    return true;
}

void ParameterSpace::set_index_parameter(
        faiss::Index* index, const std::string& name, double value) const {
    auto* settings = dynamic_cast<ScanSettings*>(index);
    if (!settings || !set_scan_setting(*settings, name, value)) {
        // FAISS calls back here for the index inside each wrapper.
        faiss::ParameterSpace::set_index_parameter(index, name, value);
    }
}

} // namespace faiss_tq
