// Damages saved indexes. Most cases then get right checksums, to reach the checks behind those.
#include <algorithm>
#include <cstdio>
#include <cstring>
#include <fstream>
#include <iterator>
#include <memory>
#include <set>

#include <faiss_tq/index/IndexIVFTQ.h>
#include <faiss_tq/index/factory.h>
#include <faiss_tq/index/io.h>
#include <faiss_tq/index/io/SectionReader.h>
#include <faiss_tq/index/io/SectionWriter.h>
#include <faiss_tq/index/io/crc32c.h>
#include <faiss_tq/index/partition/Partition.h>
#include <faiss_tq/index/tree.h>

#include "fuzz.h"

namespace fuzz {

namespace {

namespace io = faiss_tq::io;
using Bytes = std::vector<uint8_t>;

struct Section {
    std::string tag;
    Bytes bytes;
};
using Sections = std::vector<Section>;

struct File {
    uint32_t version;
    Sections sections;
};

File take_apart(const Bytes& bytes) {
    faiss::VectorIOReader reader;
    reader.data = bytes;
    reader.rp = io::kTagBytes;
    io::Source source(reader);
    io::SectionReader in(source);
    Sections sections;
    for (io::Tag tag; (tag = in.begin_any()) != io::kEndTag;) {
        sections.push_back({std::string(tag), in.bytes()});
    }
    return {in.version(), sections};
}

File take_apart(const faiss::Index& index) {
    faiss::VectorIOWriter writer;
    faiss_tq::write_index(&index, &writer);
    return take_apart(writer.data);
}

Bytes seal(const File& file) {
    faiss::VectorIOWriter writer;
    io::SectionWriter out(writer, file.version);
    for (const Section& section : file.sections) {
        out.record(section.tag, {section.bytes});
    }
    out.finish();
    return writer.data;
}

// Whether some row is relative to another anchor than that of its home.
bool has_moved_rows(const faiss_tq::IndexIVFTQ& index) {
    const faiss_tq::RowStore& store = *faiss_tq::Partition::of(index).rows();
    for (size_t list_no = 0; list_no < store.lists().size(); list_no++) {
        for (const faiss_tq::Slot slot : store.slots_in(list_no, true)) {
            const uint32_t anchor = store.layout.anchor(store.row(slot));
            if (anchor != faiss_tq::kNone && anchor != store.lists()[list_no].summary.anchor) {
                return true;
            }
        }
    }
    return false;
}

// Arrivals that drift away make upkeep split lists and move their anchors.
void add_until_rows_move(faiss_tq::IndexIVFTQ& index, Random& random) {
    constexpr size_t n = 256;
    for (int round = 1; !has_moved_rows(index); round++) {
        expect(round <= 10, "upkeep moves rows");
        std::vector<float> x = random.vectors(n, index.d);
        for (size_t i = 0; i < x.size(); i += size_t(index.d)) {
            x[i] += float(round) / 4;
        }
        index.add(n, x.data());
    }
}

std::vector<File> make_corpus() {
    enum Extra { kMoved = 1, kTarget = 2, kQueries = 4, kPositions = 8 };
    constexpr auto kNoMap = faiss::DirectMap::NoMap;
    struct Recipe {
        const char* description;
        int d;
        size_t n;
        faiss::DirectMap::Type map = faiss::DirectMap::NoMap;
        faiss::MetricType metric = faiss::METRIC_L2;
        int extras = 0;
    };
    const std::vector<Recipe> recipes = {
            {"TQ1", 1, 40},
            {"TQ4s", 12, 300},
            {"IDMap2,TQ8", 12, 33},
            {"IVF4,TQ4s", 12, 0},
            {"IVF4,TQ4s", 12, 200, faiss::DirectMap::Array},
            {"IVF2,TQ3", 35, 600, faiss::DirectMap::Hashtable, faiss::METRIC_INNER_PRODUCT},
            {"IVF4_HNSW4,TQ2s", 12, 200},
            {"IVF4,TQ4s_adaptive", 12, 0},
            {"IVF4,TQ4s_adaptive", 12, 100, faiss::DirectMap::Hashtable},
            {"IVF4,TQ2_adaptive", 12, 700, faiss::DirectMap::NoMap, faiss::METRIC_INNER_PRODUCT},
            {"IVF4,TQ4s_spill3", 12, 200, faiss::DirectMap::Hashtable},
            {"IVF4,TQ2_spill2_adaptive", 12, 500},
            {"IVF4,TQ3_adaptive", 12, 100, kNoMap, faiss::METRIC_L2, kMoved},
            {"IVF4,TQ4s_spill2_adaptive", 12, 100, faiss::DirectMap::Hashtable,
             faiss::METRIC_INNER_PRODUCT, kMoved | kTarget | kQueries},
            {"IVF8,TQ4s", 12, 100, kNoMap, faiss::METRIC_L2, kTarget},
            {"IVF8,TQ2_spill2", 12, 200, kNoMap, faiss::METRIC_L2, kTarget | kQueries | kPositions},
            {"IVFauto,TQ4s", 12, 0, kNoMap, faiss::METRIC_L2, kQueries},
            {"IVFauto,TQ8", 12, 300, kNoMap, faiss::METRIC_L2, kQueries},
            {"IVF4,TQ4s,RFlat", 12, 200, kNoMap, faiss::METRIC_L2, kPositions},
            {"IDMap,PCA8,IVF4,TQ2,Refine(TQ8)", 12, 200},
    };
    Random random(0);
    std::vector<File> corpus;
    for (const auto& [description, d, n, map, metric, extras] : recipes) {
        const std::unique_ptr<faiss::Index> index(faiss_tq::index_factory(d, description, metric));
        auto* ivf = const_cast<faiss_tq::IndexIVFTQ*>(
                dynamic_cast<const faiss_tq::IndexIVFTQ*>(faiss_tq::leaves(index.get())[0]));
        const std::vector<float> x = random.vectors(n, d);
        // Untrained, an adaptive index holds so few vectors exactly, and none of them has a code to
        // move.
        if ((!index->is_trained || extras & kMoved) && n > 0) {
            index->train(faiss::idx_t(n), x.data());
        }
        if (ivf != nullptr) {
            ivf->nprobe = 3;
            ivf->positional_ids = extras & kPositions;
            ivf->set_direct_map_type(map);
        }
        if (map == faiss::DirectMap::Hashtable || description[1] == 'D') {
            // Repeated and wide ids, which the file stores in other ways.
            std::vector<faiss::idx_t> ids;
            while (ids.size() < n) {
                ids.push_back(faiss::idx_t(ids.size() % 97) << (ids.size() == 50 ? 40 : 0));
            }
            index->add_with_ids(faiss::idx_t(n), x.data(), ids.data());
        } else if (n > 0) {
            index->add(faiss::idx_t(n), x.data());
        }
        if (extras & kMoved) {
            add_until_rows_move(*ivf, random);
        }
        if (extras & kQueries) {
            ivf->calibrate(20, random.vectors(20, d).data());
        }
        if (extras & kTarget) {
            ivf->recall_target = 0.9;
        }
        corpus.push_back(take_apart(*index));
        if (map == faiss::DirectMap::Array) {
            ivf->replace_invlists(nullptr);
            corpus.push_back(take_apart(*index));
        }
    }
    std::set<uint32_t> versions;
    for (const File& file : corpus) {
        versions.insert(file.version);
    }
    expect(versions.size() == io::kFormatVersion, "the corpus has every version of the format");
    return corpus;
}

// Spilled and adaptive indexes as earlier releases wrote them, in pages.
std::vector<File> read_fixtures() {
    std::vector<File> corpus;
    for (const std::string name : {"v1/adaptive", "v2/auto", "v2/migrants", "v2/spilled"}) {
        std::ifstream file(FIXTURES "/" + name + ".index", std::ios::binary);
        expect(file.good(), "there is a fixture " + name);
        corpus.push_back(take_apart(Bytes(std::istreambuf_iterator<char>(file), {})));
    }
    return corpus;
}

void mutate_bytes(Bytes& bytes, Random& random) {
    static const std::vector<uint64_t> telling = {
            0,          1,          2,          8,          31,
            255,        257,        16385,      0x7f7fffff, 0x7f800000,
            0x7fc00000, 0x7fffffff, 0x80000000, 0xffffffff, uint64_t(1) << 32,
            1ull << 55, 1ull << 63, ~0ull >> 1, ~0ull,      0x7fefffffffffffff};
    if (bytes.empty() || random.one_in(10)) {
        const size_t size = bytes.size() + random.below(33);
        bytes.resize(random.one_in(4) ? random.below(size + 1) : size - std::min<size_t>(size, 16));
        return;
    }
    const size_t at = random.below(random.one_in(2) ? bytes.size() : (bytes.size() - 1) % 64 + 1);
    describe("  at byte " + std::to_string(at));
    if (random.one_in(2)) {
        const size_t width = std::min(size_t(1) << random.below(4), bytes.size() - at);
        std::memcpy(&bytes[at], &random.pick(telling), width);
    } else if (random.one_in(2)) {
        bytes[at] ^= uint8_t(1 << random.below(8));
    } else {
        bytes[at] += random.one_in(2) ? 1 : -1;
    }
}

void mutate(File& file, const std::vector<File>& corpus, Random& random) {
    if (random.one_in(50)) {
        file.version = uint32_t(random.below(io::kFormatVersion + 2));
        describe("version " + std::to_string(file.version));
        return;
    }
    Sections& sections = file.sections;
    const size_t at = random.below(sections.size());
    Section& section = sections[at];
    describe("section " + std::to_string(at) + ", " + section.tag);
    // FAISS parses its own sections, so those are only exchanged for other sound ones.
    if (section.tag == "TREE" || section.tag == "INVL" || random.one_in(6)) {
        for (const Section& other : random.pick(corpus).sections) {
            if (other.tag == section.tag && !random.one_in(3)) {
                section.bytes = other.bytes;
            }
        }
    } else if (random.one_in(20)) {
        sections.insert(sections.begin() + long(at), random.pick(random.pick(corpus).sections));
    } else if (random.one_in(20)) {
        sections.erase(sections.begin() + long(at));
    } else {
        mutate_bytes(section.bytes, random);
    }
}

/// Returns null if the file is refused.
std::unique_ptr<faiss::Index> load(const Bytes& bytes, bool from_file, int flags) {
    describe(
            "load " + std::string(from_file ? "a file" : "a stream") + " with flags " +
            std::to_string(flags));
    faiss::VectorIOReader reader;
    reader.data = bytes;
    const auto close = [](FILE* file) { std::fclose(file); };
    const std::unique_ptr<FILE, decltype(close)> file(from_file ? std::tmpfile() : nullptr, close);
    if (from_file) {
        expect(file && std::fwrite(bytes.data(), 1, bytes.size(), file.get()) == bytes.size(),
               "a temporary file can be written");
        std::rewind(file.get());
    }
    try {
        return std::unique_ptr<faiss::Index>(
                from_file ? faiss_tq::read_index(file.get(), flags)
                          : faiss_tq::read_index(&reader, flags));
    } catch (const faiss::FaissException&) {
        return nullptr;
    }
}

bool damage_case(const std::vector<File>& corpus, Random& random) {
    File file = random.pick(corpus);

    if (random.one_in(8)) {
        Bytes bytes = seal(file);
        expect(io::crc32c(7, bytes.data(), bytes.size()) ==
                       io::crc32c_portable(7, bytes.data(), bytes.size()),
               "every processor gets the same checksum");
        expect(load(bytes, random.one_in(2), 0) != nullptr, "a sound file loads");
        const size_t at = io::kTagBytes + random.below(bytes.size() - io::kTagBytes);
        if (random.one_in(2)) {
            bytes.resize(at);
        } else {
            bytes[at] ^= uint8_t(1 + random.below(255));
        }
        expect(load(bytes, random.one_in(2), 0) == nullptr, "damage is noticed");
        return false;
    }

    for (size_t count = 1 + random.below(3) / 2 + random.below(8) / 7; count > 0; count--) {
        mutate(file, corpus, random);
    }
    const bool from_file = random.one_in(2);
    const int flags = random.pick<int>({0, faiss::IO_FLAG_MMAP, faiss::IO_FLAG_MMAP_IFC});
    const std::unique_ptr<faiss::Index> index = load(seal(file), from_file, flags * from_file);
    if (index) {
        exercise(*index, random);
    }
    return index != nullptr;
}

} // namespace

bool reader_case(Random& random) {
    static const std::vector<File> corpus = make_corpus();
    return damage_case(corpus, random);
}

bool upgrade_case(Random& random) {
    static const std::vector<File> corpus = read_fixtures();
    return damage_case(corpus, random);
}

} // namespace fuzz
