#pragma once

#include <string>

#include <faiss/impl/io.h>

namespace faiss_tq::io {

/** Replaces a file all at once, or not at all.
 *
 * Bytes go to a new file in the same folder, which takes the old one's name, owner and permissions
 * in `commit`. Symbolic links are followed. Devices and pipes cannot be replaced, so they are
 * written to directly. Failures throw std::system_error.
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
        int descriptor = -1;
        std::string path; ///< empty while the file has no name

        ~Draft();
    };

    Draft draft_;
    std::string target_; ///< empty when writing directly
};

} // namespace faiss_tq::io
