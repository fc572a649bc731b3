#include <faiss_tq/index/warning.h>

#include <atomic>
#include <cstdio>

namespace faiss_tq {

namespace {

void print_warning(const std::string& message) {
    std::fprintf(stderr, "WARNING %s\n", message.c_str());
}

std::atomic<void (*)(const std::string&)> warning_handler{print_warning};

} // namespace

void warn(const std::string& message) {
    warning_handler.load()(message);
}

void set_warning_handler(void (*handler)(const std::string&)) {
    warning_handler = handler;
}

} // namespace faiss_tq
