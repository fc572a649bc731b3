// The one table of settings. It feeds Python's attributes, SearchParametersIVFTQ, ParameterSpace
// and `faiss-tq info`. Not part of the stable interface.
#pragma once

#include <string_view>
#include <vector>

#include <faiss_tq/index/TQSettings.h>

namespace faiss_tq {

struct Setting {
    /// Wide enough for a float, and for every 64-bit count.
    using Value = long double;
    enum class Type { flag, whole, real };
    /// The first of ScanSettings, TQSettings and IVFSettings to have it. Each extends the one
    /// before.
    enum class Scope { search, index, ivf };

    struct Field {
        Type type;
        Scope scope;
        Value initial;
        Value (*get)(const ScanSettings& settings);
        void (*set)(ScanSettings& settings, Value value);
    };

    const char* name;
    Field field;
    Value highest;     ///< the lowest is 0
    const char* range; ///< as an error gives it
    const char* meaning;

    /// Throws std::invalid_argument for a value out of range.
    void check(Value value) const;
};

const std::vector<Setting>& all_settings();

/// The settings of one index, or of one SearchParametersIVFTQ, by name.
class NamedSettings {
 public:
    NamedSettings(ScanSettings& settings, Setting::Scope scope)
        : settings_(settings), scope_(scope) {}
    /// Throws std::bad_cast unless the index is a TQ index.
    explicit NamedSettings(faiss::Index& index);

    bool has(std::string_view name) const;

    // These throw std::invalid_argument for an unknown name or a value out of range.
    const Setting& find(std::string_view name) const;
    Setting::Value get(std::string_view name) const;
    void set(std::string_view name, Setting::Value value) const;

 private:
    ScanSettings& settings_;
    Setting::Scope scope_;
};

/// Throws std::invalid_argument if it is out of range.
double checked_target(double recall_target);

} // namespace faiss_tq
