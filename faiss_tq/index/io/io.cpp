// Decides what is ours and what is FAISS's, and says which file an error is about.
#include <faiss_tq/index/io.h>

#include <algorithm>
#include <optional>
#include <stdexcept>

#include <faiss/clone_index.h>
#include <faiss/impl/FaissException.h>
#include <faiss/impl/zerocopy_io.h>

#include <faiss_tq/index/io/AtomicFile.h>
#include <faiss_tq/index/io/clone.h>
#include <faiss_tq/index/io/nodes.h>
#include <faiss_tq/index/io/trees.h>
#include <faiss_tq/index/tree.h>

namespace faiss_tq {

namespace {

// Runs `work`, and puts "cannot <verb> <name>" before the cause of a failure.
template <class Work>
auto attempt(const char* verb, const std::string& name, const Work& work) {
    const std::string failed =
            std::string("cannot ") + verb + " " + (name.empty() ? "the TQ index" : name) + ": ";
    try {
        return work();
    } catch (const std::logic_error& error) {
        throw faiss::FaissException(failed + "it is inconsistent: " + error.what());
    } catch (const std::runtime_error& error) {
        throw faiss::FaissException(failed + error.what());
    }
}

std::string read_magic(io::Source& source) {
    std::string magic(io::kTagBytes, '\0');
    magic.resize(source.read(magic.data(), magic.size()));
    return magic;
}

/// Gives back bytes that were taken from a stream, and then the rest of the stream.
struct RewoundReader final : faiss::IOReader {
    std::string taken;
    faiss::IOReader& rest;

    RewoundReader(std::string taken_in, faiss::IOReader& rest_in)
        : taken(std::move(taken_in)), rest(rest_in) {
        name = rest.name;
    }
    size_t operator()(void* to, size_t item_size, size_t items) override {
        if (taken.empty() || item_size == 0) {
            return rest(to, item_size, items);
        }
        const size_t wanted = item_size * items, given = taken.copy(static_cast<char*>(to), wanted);
        taken.erase(0, given);
        const size_t more =
                given < wanted ? rest(static_cast<char*>(to) + given, 1, wanted - given) : 0;
        return (given + more) / item_size;
    }
    int filedescriptor() override {
        return rest.filedescriptor();
    }
};

// FAISS looks at the class of its reader, so it gets the caller's own where that can go back.
faiss::Index* read_stock(io::Source& source, const std::string& magic, int io_flags) {
    if (source.seekable()) {
        source.seek(source.tell() - magic.size());
    } else if (auto* view = dynamic_cast<faiss::ZeroCopyIOReader*>(&source.reader)) {
        view->rp_ -= magic.size();
    } else {
        RewoundReader rewound(magic, source.reader);
        return faiss::read_index(&rewound, io_flags);
    }
    return faiss::read_index(&source.reader, io_flags);
}

void write_container(const faiss::Index& index, faiss::IOWriter& writer, int io_flags) {
    std::optional<io::SectionWriter> out;
    // The version depends on what the leaves hold, which a writer may change.
    io::with_leaves_locked(index, [&] {
        out.emplace(writer, io::lowest_version(index));
        io::write_locked_tree({*out, io_flags}, index);
    });
    out->finish();
}

faiss::Index* read_container(io::Source& source, int io_flags) {
    io::SectionReader in(source);
    std::unique_ptr<faiss::Index> root = io::read_tree({in, io_flags});
    in.record(io::kEndTag).finish();
    link_exact_sources(root.get());
    return root.release();
}

// As FAISS does for a path or a FILE*, this reads from a mapping under IO_FLAG_MMAP_IFC.
// `original` is what the caller gave.
template <class File>
faiss::Index* read_file(File original, int io_flags) {
    faiss::FileIOReader file(original);
    io::Source source(file);
    if (!source.seekable() || (io_flags & faiss::IO_FLAG_MMAP_IFC) == 0) {
        return faiss_tq::read_index(&file, io_flags);
    }
    const size_t start = source.tell();
    const bool ours = read_magic(source) == io::kMagic;
    source.seek(start);
    if (!ours) {
        return faiss::read_index(original, io_flags);
    }
    faiss::MappedFileIOReader mapped(std::make_shared<faiss::MmappedFileMappingOwner>(file.f));
    mapped.name = file.name;
    mapped.pos = start;
    std::unique_ptr<faiss::Index> index(faiss_tq::read_index(&mapped, io_flags));
    source.seek(mapped.pos);
    return index.release();
}

} // namespace

void write_index(const faiss::Index* index, const char* path, int io_flags) {
    if (!contains_tq(index)) {
        return faiss::write_index(index, path, io_flags);
    }
    attempt("save", path, [&] {
        io::AtomicFile file(path);
        write_container(*index, file, io_flags);
        file.commit();
    });
}

void write_index(const faiss::Index* index, FILE* file, int io_flags) {
    faiss::FileIOWriter writer(file);
    faiss_tq::write_index(index, &writer, io_flags);
}

void write_index(const faiss::Index* index, faiss::IOWriter* writer, int io_flags) {
    if (!contains_tq(index)) {
        return faiss::write_index(index, writer, io_flags);
    }
    attempt("save", writer->name, [&] { write_container(*index, *writer, io_flags); });
}

faiss::Index* read_index(const char* path, int io_flags) {
    return read_file(path, io_flags);
}

faiss::Index* read_index(FILE* file, int io_flags) {
    return read_file(file, io_flags);
}

faiss::Index* read_index(faiss::IOReader* reader, int io_flags) {
    io::Source source(*reader);
    const std::string magic = read_magic(source);
    if (magic != io::kMagic) {
        return read_stock(source, magic, io_flags);
    }
    return attempt("load", reader->name, [&] { return read_container(source, io_flags); });
}

faiss::Index* clone_index(const faiss::Index* index) {
    if (!contains_tq(index)) {
        return faiss::clone_index(index);
    }
    return attempt("clone", "", [&] {
        std::unique_ptr<faiss::Index> copy = io::clone_tree(*index);
        link_exact_sources(copy.get());
        return copy.release();
    });
}

int verify(const char* path) {
    faiss::FileIOReader file(path);
    return attempt("verify", path, [&] {
        io::Source source(file);
        if (read_magic(source) != io::kMagic) {
            throw std::runtime_error("it is not a TQ index file, and only those have checksums");
        }
        io::SectionReader in(source);
        for (bool last = false; !last; in.end()) {
            last = in.begin_any() == io::kEndTag;
        }
        return int(in.version());
    });
}

} // namespace faiss_tq
