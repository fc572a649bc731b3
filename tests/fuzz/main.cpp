#include <unistd.h>

#include <csignal>
#include <cstdio>
#include <cstdlib>
#include <map>

#include <faiss_tq/index/warning.h>

#include "fuzz.h"

// Sanitizers abort, so that the handler below names the case. No case needs a large allocation.
extern "C" const char* __asan_default_options() {
    return "abort_on_error=1:max_allocation_size_mb=256:quarantine_size_mb=32";
}
extern "C" const char* __ubsan_default_options() {
    return "abort_on_error=1:halt_on_error=1:print_stacktrace=1";
}

namespace fuzz {

namespace {

/// A case takes milliseconds, so one that lasts this long does not end.
constexpr unsigned kHangSeconds = 120;

std::string description;

void report(int) {
    [[maybe_unused]] const auto written = write(2, description.data(), description.size());
    _exit(1);
}

volatile std::sig_atomic_t stopped = 0;

void stop(int) {
    stopped = 1;
}

} // namespace

void describe(const std::string& step) {
    description += step + "\n";
}

void expect(bool holds, const std::string& promise) {
    if (!holds) {
        describe("broken promise: " + promise);
        std::abort();
    }
}

} // namespace fuzz

int main(int argc, char** argv) {
    const std::map<std::string, bool (*)(fuzz::Random&)> cases = {
            {"reader", fuzz::reader_case},
            {"upgrade", fuzz::upgrade_case},
            {"factory", fuzz::factory_case}};
    const std::string target = argc == 4 ? argv[1] : "";
    if (cases.count(target) == 0) {
        std::fprintf(stderr, "usage: fuzz reader|upgrade|factory FIRST_SEED COUNT\n");
        return 2;
    }
    std::signal(SIGABRT, fuzz::report);
    std::signal(SIGALRM, fuzz::report);
    std::signal(SIGTERM, fuzz::stop);
    faiss_tq::set_warning_handler(fuzz::describe);
    const size_t first = std::stoull(argv[2]), most = std::stoull(argv[3]);
    size_t count = 0, accepted = 0;
    for (size_t seed = first; count < most && !fuzz::stopped; seed++, count++) {
        fuzz::description = "FAILED: fuzz " + target + " " + std::to_string(seed) + " 1\n";
        fuzz::Random random(seed);
        alarm(fuzz::kHangSeconds);
        accepted += cases.at(target)(random);
    }
    fuzz::description = "FAILED after the last case\n";
    std::printf("%s: %zu cases, %zu accepted and exercised\n", target.c_str(), count, accepted);
    fuzz::expect(count < 100 || (0 < accepted && accepted < count), "cases reach both outcomes");
    // Leaks are reported at exit, once the description is gone.
    std::fflush(stdout);
    std::signal(SIGABRT, SIG_DFL);
}
