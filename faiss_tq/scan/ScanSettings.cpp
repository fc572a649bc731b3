#include <faiss_tq/scan/ScanSettings.h>

#include <cmath>
#include <stdexcept>
#include <string>

namespace faiss_tq {

void ScanSettings::check() const {
    if (!std::isfinite(cascade_margin) || cascade_margin < 0) {
        throw std::invalid_argument(
                "cascade_margin is " + std::to_string(cascade_margin) +
                "; it must be finite and at least 0. For a full scan, turn cascade off.");
    }
    if (estimator != ESTIMATOR_CENTRED && estimator != ESTIMATOR_PLAIN) {
        throw std::invalid_argument(
                "estimator is " + std::to_string(estimator) +
                "; use ESTIMATOR_CENTRED (0) or ESTIMATOR_PLAIN (1)");
    }
}

} // namespace faiss_tq
