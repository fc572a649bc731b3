#pragma once

#include <sys/stat.h>

#include <optional>
#include <string>

#include <faiss/impl/io.h>

#include <faiss_tq/index/io/Descriptor.h>
#include <faiss_tq/index/io/InPlaceFile.h>

namespace faiss_tq::io {

/** Replaces a file all at once, or not at all, wherever a rename can do that.
 *
 * Bytes go to a new file in the same folder, which takes the old one's name, owner, permissions
 * and attributes in `commit`. Symbolic links are followed. A file that cannot be replaced, or that
 * the caller expects to read through a descriptor, is an InPlaceFile instead. Devices and pipes
 * are written to directly. Failures throw std::runtime_error.
 */
class AtomicFile final : public faiss::IOWriter {
 public:
    explicit AtomicFile(const std::string& path);

    size_t operator()(const void* from, size_t item_size, size_t items) override;

    /// Returns once the file and its name are on the disk.
    void commit();

 private:
    /// What must not outlive a failure.
    struct Draft {
        Descriptor file;
        std::string path; ///< empty while the file has no name
        std::string target;

        ~Draft();
    };

    /// `old` is null if there is no file yet. Returns false if no new file can take its place.
    bool open_draft(const std::string& target, const struct stat* old);
    void commit_draft();

    // One of these three takes the bytes.
    std::optional<Draft> draft_;
    std::optional<InPlaceFile> in_place_;
    Descriptor device_;
};

} // namespace faiss_tq::io
