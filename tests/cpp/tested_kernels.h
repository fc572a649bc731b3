#pragma once

#include <vector>

#include <faiss_tq/kernels/dispatch.h>

namespace faiss_tq {

#ifdef FAISS_TQ_EMULATED_AVX512
/// kernels/avx512.cpp, compiled against emulated/immintrin.h.
extern const Kernel kEmulatedAvx512Kernel;
#endif

/// Every kernel that can run here, but the scalar one.
inline std::vector<const Kernel*> simd_kernels() {
    std::vector<const Kernel*> kernels = supported_kernels();
    kernels.pop_back();
#ifdef FAISS_TQ_EMULATED_AVX512
    kernels.push_back(&kEmulatedAvx512Kernel);
#endif
    return kernels;
}

} // namespace faiss_tq
