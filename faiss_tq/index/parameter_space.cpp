#include <faiss_tq/index/parameter_space.h>

#include <faiss_tq/index/partition/Partition.h>
#include <faiss_tq/index/settings_table.h>
#include <faiss_tq/index/warning.h>

namespace faiss_tq {

namespace {

void warn_if_nprobe_is_unused(const IndexIVFTQ& index) {
    if (index.recall_target > 0 && !Partition::of(index).told_of_nprobe.exchange(true)) {
        warn("nprobe is not used while a recall_target is on; set recall_target = 0 to turn the "
             "target off");
    }
}

} // namespace

bool set_scan_setting(ScanSettings& settings, const std::string& name, double value) {
    const NamedSettings named(settings, Setting::Scope::search);
    if (named.has(name)) {
        named.set(name, value);
    }
    return named.has(name);
}

void ParameterSpace::set_index_parameter(
        faiss::Index* index, const std::string& name, double value) const {
    if (const auto* ivf = dynamic_cast<IndexIVFTQ*>(index); ivf && name == "nprobe") {
        warn_if_nprobe_is_unused(*ivf);
    }
    if (dynamic_cast<TQSettings*>(index) && NamedSettings(*index).has(name)) {
        NamedSettings(*index).set(name, value);
    } else {
        // FAISS calls back here for the index inside each wrapper, and refuses an unknown name.
        faiss::ParameterSpace::set_index_parameter(index, name, value);
    }
}

} // namespace faiss_tq
