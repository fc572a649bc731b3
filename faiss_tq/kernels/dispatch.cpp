#include <faiss_tq/kernels/dispatch.h>

#if defined(__x86_64__)
#include <cpuid.h>
#endif

#include <cstdlib>
#include <stdexcept>
#include <string>

namespace faiss_tq {

namespace {

#if defined(__x86_64__)
// __builtin_cpu_supports knows this feature only in recent compilers.
bool has_f16c() {
    unsigned eax, ebx, ecx, edx;
    return __get_cpuid(1, &eax, &ebx, &ecx, &edx) && (ecx & bit_F16C) != 0;
}
#endif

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
    // These are the flags of cmake/core.cmake. A check also fails if the operating system does not
    // save the registers. The first line lets static constructors call this.
    __builtin_cpu_init();
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") &&
        __builtin_cpu_supports("bmi") && __builtin_cpu_supports("bmi2") && has_f16c()) {
        if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") &&
            __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl")) {
            kernels.push_back(&kAvx512Kernel);
        }
        kernels.push_back(&kAvx2Kernel);
    }
#elif defined(__aarch64__)
    kernels.push_back(&kNeonKernel);
#endif
    kernels.push_back(&kScalarKernel);
    return kernels;
}

const Kernel& active_kernel() {
    static const Kernel& kernel = choose_kernel();
    return kernel;
}

} // namespace faiss_tq
