#pragma once

#include <vector>

#include <faiss_tq/kernels/Kernel.h>

namespace faiss_tq {

/// The kernels that this CPU can run, fastest first.
std::vector<const Kernel*> supported_kernels();

/// The kernel that FAISS_TQ_KERNEL names, or else the fastest; chosen once. Throws
/// std::invalid_argument if the name is unknown or this CPU cannot run that kernel.
const Kernel& active_kernel();

} // namespace faiss_tq
