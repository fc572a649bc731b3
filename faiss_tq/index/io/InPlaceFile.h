#pragma once

#include <optional>
#include <string>

#include <faiss_tq/index/io/Descriptor.h>

namespace faiss_tq::io {

/** Gives a regular file new contents, and keeps the old ones for as long as it can.
 *
 * New bytes wait behind the old ones, where readers of an index do not look, and `commit` moves
 * them to the front. So the room is taken before an old byte changes, and a failure until then
 * cuts the file back to what it was. Two of these on one file take turns.
 */
class InPlaceFile {
 public:
    explicit InPlaceFile(const std::string& path);
    ~InPlaceFile();

    void write(const void* from, size_t size);

    /// Refuses to change the bytes of a file that this process has mapped.
    void commit();

    /// The same, for contents that wait in another file instead.
    void commit_from(const Descriptor& draft);

 private:
    void overwrite(const Descriptor& source, off_t start, off_t size);

    std::string path_;
    Descriptor file_;
    Descriptor memory_;             ///< where new bytes wait if the file cannot be read back
    std::optional<off_t> old_size_; ///< set while the old bytes are whole
};

} // namespace faiss_tq::io
