#pragma once

#include <exception>
#include <string>

namespace faiss {

struct FaissException : std::exception {
    std::string msg;

    explicit FaissException(const std::string&);
    const char* what() const noexcept override;
};

} // namespace faiss
