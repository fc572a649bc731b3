#pragma once

#include <memory>

#include <faiss/impl/io.h>
#include <faiss/impl/maybe_owned_vector.h>

namespace faiss {

struct MmappedFileMappingOwner : MaybeOwnedVectorOwner {
    void* p_impl;

    explicit MmappedFileMappingOwner(const std::string& path);
    explicit MmappedFileMappingOwner(FILE*);
    MmappedFileMappingOwner(const MmappedFileMappingOwner&) = delete;
    ~MmappedFileMappingOwner() override;
    void* data() const;
    size_t size() const;
};

struct MappedFileIOReader : IOReader {
    std::shared_ptr<MmappedFileMappingOwner> mmap_owner;
    size_t pos;

    explicit MappedFileIOReader(const std::shared_ptr<MmappedFileMappingOwner>&);
    size_t operator()(void*, size_t, size_t) override;
    int filedescriptor() override;
    size_t mmap(void** view, size_t item_size, size_t items);
};

} // namespace faiss
