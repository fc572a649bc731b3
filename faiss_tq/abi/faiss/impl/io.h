#pragma once

#include <cstdint>
#include <cstdio>
#include <string>
#include <vector>

namespace faiss {

struct IOReader {
    std::string name;

    virtual size_t operator()(void* to, size_t item_size, size_t items) = 0;
    virtual int filedescriptor();
    virtual ~IOReader() = default;
};

struct IOWriter {
    std::string name;

    virtual size_t operator()(const void* from, size_t item_size, size_t items) = 0;
    virtual int filedescriptor();
    virtual ~IOWriter() noexcept(false) {}
};

struct VectorIOReader : IOReader {
    std::vector<uint8_t> data;
    size_t rp = 0;

    size_t operator()(void*, size_t, size_t) override;
};

struct VectorIOWriter : IOWriter {
    std::vector<uint8_t> data;

    size_t operator()(const void*, size_t, size_t) override;
};

struct FileIOReader : IOReader {
    FILE* f;
    bool need_close;

    explicit FileIOReader(FILE*);
    explicit FileIOReader(const char* path);
    ~FileIOReader() override;
    size_t operator()(void*, size_t, size_t) override;
    int filedescriptor() override;
};

struct FileIOWriter : IOWriter {
    FILE* f;
    bool need_close;

    explicit FileIOWriter(FILE*);
    explicit FileIOWriter(const char* path);
    ~FileIOWriter() override;
    size_t operator()(const void*, size_t, size_t) override;
    int filedescriptor() override;
};

} // namespace faiss
