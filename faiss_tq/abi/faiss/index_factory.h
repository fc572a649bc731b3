#pragma once

#include <faiss/Index.h>

namespace faiss {

Index* index_factory(int d, const char* spelling, MetricType = METRIC_L2, bool own_invlists = true);

} // namespace faiss
