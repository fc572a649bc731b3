#include <faiss_tq/kernels/dispatch.h>

#include <cstdlib>
#include <stdexcept>
#include <string>

namespace faiss_tq {

namespace {

const Kernel& choose_kernel() {
    const std::vector<const Kernel*> kernels = supported_kernels();
    const char* wanted = std::getenv("FAISS_TQ_KERNEL");
    if (wanted == nullptr || *wanted == '\0') {
        return *kernels.front();
    }
    std::string names;
    for (const Kernel* kernel : kernels) {
        if (std::string(wanted) == kernel->name) {
            return *kernel;
        }
        names += (names.empty() ? "" : ", ") + std::string(kernel->name);
    }
    throw std::invalid_argument(
            "FAISS_TQ_KERNEL=" + std::string(wanted) +
            " is not a kernel that this CPU can run. Unset it, or use one of: " + names);
}

} // namespace

std::vector<const Kernel*> supported_kernels() {
    std::vector<const Kernel*> kernels;
#if defined(__x86_64__)
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") &&
        __builtin_cpu_supports("bmi") && __builtin_cpu_supports("bmi2")) {
        kernels.push_back(&kAvx2Kernel);
    }
#endif
    kernels.push_back(&kScalarKernel);
    return kernels;
}

const Kernel& active_kernel() {
    static const Kernel& kernel = choose_kernel();
    return kernel;
}

} // namespace faiss_tq
