#pragma once

#include <string>
#include <vector>

#include <faiss/Index.h>

namespace faiss {

struct IndexBinary;

struct ParameterRange {
    std::string name;
    std::vector<double> values;
};

struct ParameterSpace {
    std::vector<ParameterRange> parameter_ranges;
    int verbose;
    int n_experiments;
    size_t batchsize;
    bool thread_over_batches;
    double min_test_duration;

    ParameterSpace();
    virtual void initialize(const Index*);
    virtual void set_index_parameter(Index*, const std::string&, double) const;
    virtual void set_index_parameter(IndexBinary*, const std::string&, double) const;
    virtual ~ParameterSpace() = default;

    ParameterRange& add_range(const std::string&);
};

} // namespace faiss
