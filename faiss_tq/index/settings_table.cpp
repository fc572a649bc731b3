#include <faiss_tq/index/settings_table.h>

#include <algorithm>
#include <cmath>
#include <limits>
#include <sstream>
#include <stdexcept>
#include <type_traits>

namespace faiss_tq {

namespace {

using Scope = Setting::Scope;
using Type = Setting::Type;
using Value = Setting::Value;

template <auto Member, class Owner, class T>
Setting::Field describe(T Owner::*) {
    return {std::is_same_v<T, bool>       ? Type::flag
            : std::is_floating_point_v<T> ? Type::real
                                          : Type::whole,
            std::is_same_v<Owner, ScanSettings> ? Scope::search
            : std::is_same_v<Owner, TQSettings> ? Scope::index
                                                : Scope::ivf,
            Value(Owner().*Member),
            [](const ScanSettings& from) { return Value(static_cast<const Owner&>(from).*Member); },
            [](ScanSettings& to, Value value) {
                using Number = std::conditional_t<std::is_enum_v<T>, int, T>;
                static_cast<Owner&>(to).*Member = T(Number(value));
            }};
}

/// A field's declaration gives its type, its scope and its default.
template <auto Member>
Setting::Field field() {
    return describe<Member>(Member);
}

} // namespace

const std::vector<Setting>& all_settings() {
    static const std::vector<Setting> table = {
            {"cascade", field<&ScanSettings::cascade>(), 1, "use 0 or 1",
             "Whether a first pass on the sign bits picks the codes to score in full."},
            {"cascade_margin", field<&ScanSettings::cascade_margin>(),
             std::numeric_limits<float>::max(),
             "it must be finite and at least 0. For a full scan, turn cascade off.",
             "What the first pass allows for its own error, in deviations. A larger margin is "
             "slower, and closer to a full scan."},
            {"estimator", field<&ScanSettings::estimator>(), 1,
             "use ESTIMATOR_CENTRED (0) or ESTIMATOR_PLAIN (1)",
             "ESTIMATOR_CENTRED, which is more accurate, or the paper's ESTIMATOR_PLAIN."},
            {"taper", field<&ScanSettings::taper>(), 1, "use 0 or 1",
             "Whether a query stops short of nprobe lists where its nearest centroids stand out. "
             "With nprobe raised by about half, that gives the same recall in less time."},
            {"fit_scale", field<&TQSettings::fit_scale>(), 1, "use 0 or 1",
             "Whether a new vector takes the best of a few scales. False gives the paper's codes."},
            {"refresh_every", field<&IVFSettings::refresh_every>(),
             std::numeric_limits<size_t>::max(), "it must be from 0 to 2**64 - 1",
             "An add ends with a refresh once this many vectors have come since the last; 0 is "
             "never."},
            {"positional_ids", field<&IVFSettings::positional_ids>(), 1, "use 0 or 1",
             "Whether removal shifts later ids down, as in a flat index."},
            {"recall_target", field<&IVFSettings::recall_target>(), std::nextafter(1.0, 0.0),
             "it must be at least 0, which turns it off, and below 1",
             "The mean share of the true k nearest that a search should find. While it is above 0, "
             "the index chooses the lists to probe, and nprobe is not used."},
    };
    return table;
}

void Setting::check(Value value) const {
    if (!(value >= 0 && value <= highest) ||
        (field.type != Type::real && value != uint64_t(value))) {
        std::ostringstream message;
        message << name << " is " << value << "; " << range;
        throw std::invalid_argument(message.str());
    }
}

NamedSettings::NamedSettings(faiss::Index& index)
    : NamedSettings(
              dynamic_cast<TQSettings&>(index),
              dynamic_cast<IVFSettings*>(&index) ? Scope::ivf : Scope::index) {}

bool NamedSettings::has(std::string_view name) const {
    return std::any_of(all_settings().begin(), all_settings().end(), [&](const Setting& setting) {
        return setting.name == name && setting.field.scope <= scope_;
    });
}

const Setting& NamedSettings::find(std::string_view name) const {
    std::string known;
    for (const Setting& setting : all_settings()) {
        if (setting.field.scope <= scope_) {
            if (setting.name == name) {
                return setting;
            }
            known += (known.empty() ? "" : ", ") + std::string(setting.name);
        }
    }
    throw std::invalid_argument(
            "there is no setting " + std::string(name) + "; there are " + known);
}

Value NamedSettings::get(std::string_view name) const {
    return find(name).field.get(settings_);
}

void NamedSettings::set(std::string_view name, Value value) const {
    const Setting& setting = find(name);
    setting.check(value);
    setting.field.set(settings_, value);
}

double checked_target(double recall_target) {
    IVFSettings any;
    static const Setting& setting = NamedSettings(any, Scope::ivf).find("recall_target");
    setting.check(recall_target);
    return recall_target;
}

void ScanSettings::check() const {
    for (const Setting& setting : all_settings()) {
        if (setting.field.scope == Scope::search && setting.field.type != Type::flag) {
            setting.check(setting.field.get(*this));
        }
    }
}

} // namespace faiss_tq
