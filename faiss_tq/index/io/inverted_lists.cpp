#include <faiss_tq/index/io/inverted_lists.h>

#include <algorithm>
#include <stdexcept>
#include <typeinfo>

#include <faiss_tq/index/io/ByteQueue.h>
#include <faiss_tq/index/io/pages.h>
#include <faiss_tq/index/io/rows.h>

namespace faiss_tq::io {

using faiss::DirectMap;
using faiss::idx_t;
using faiss::InvertedLists;

namespace {

enum class ListsKind : uint8_t { stock = 0, pages = 1, rows = 2 };

// By name, which spares us declaring the classes.
bool has_class(const InvertedLists* lists, std::string_view mangled_name) {
    return lists != nullptr && typeid(*lists).name() == mangled_name;
}

// On-disk lists that were read with IO_FLAG_SKIP_IVF_DATA have not mapped their file.
std::unique_ptr<InvertedLists> reopen(const InvertedLists& lists) {
    ByteQueue bytes;
    faiss::write_InvertedLists(&lists, &bytes);
    return std::unique_ptr<InvertedLists>(
            faiss::read_InvertedLists(&bytes, faiss::IO_FLAG_READ_ONLY));
}

void write_as_pages(SectionWriter& out, const Codec& codec, const InvertedLists& lists) {
    require(!lists.use_iterator, "its lists can only be iterated over");
    CodeList converted(std::make_shared<PagePool>(codec.layout));
    write_pages(out, codec.layout, lists.nlist, [&](size_t list_no) -> const CodeList& {
        converted.resize(0);
        if (const size_t size = lists.list_size(list_no); size > 0) {
            InvertedLists::ScopedIds ids(&lists, list_no);
            InvertedLists::ScopedCodes codes(&lists, list_no);
            converted.reserve(size);
            for (size_t offset = 0; offset < size; offset++) {
                converted.append(ids[offset], codes.get() + offset * lists.code_size);
            }
        }
        return converted;
    });
}

void write_through_faiss(SectionWriter& out, const InvertedLists* lists) {
    faiss::VectorIOWriter blob;
    faiss::write_InvertedLists(lists, &blob);
    out.record("INVL", {std::move(blob.data)});
}

// False if ids repeat or are skipped, since the map then depends on the order of their arrival.
bool map_follows_from_lists(const IndexIVFTQ& index) {
    const DirectMap& map = index.direct_map;
    const std::vector<CodeList>* pages = Partition::of(index).pages();
    if (pages == nullptr || index.invlists->compute_ntotal() != size_t(index.ntotal) ||
        map.array.size() + map.hashtable.size() != size_t(index.ntotal)) {
        return false;
    }
    for (size_t list_no = 0; list_no < pages->size(); list_no++) {
        for (size_t offset = 0; offset < (*pages)[list_no].size(); offset++) {
            const idx_t id = (*pages)[list_no].id(offset);
            const auto place = idx_t(faiss::lo_build(list_no, offset));
            const auto slot = map.hashtable.find(id);
            if (slot != map.hashtable.end()
                        ? slot->second != place
                        : size_t(id) >= map.array.size() || map.array[size_t(id)] != place) {
                return false;
            }
        }
    }
    return true;
}

void write_direct_map(SectionWriter& out, const IndexIVFTQ& index) {
    const DirectMap& map = index.direct_map;
    const bool listed = !map.no() && !Partition::of(index).rows() && !map_follows_from_lists(index);
    RecordWriter record;
    record(uint8_t(map.type), listed);
    if (listed && map.type == DirectMap::Array) {
        record.array(map.array.data(), map.array.size());
    } else if (listed) {
        std::vector<std::pair<idx_t, idx_t>> slots(map.hashtable.begin(), map.hashtable.end());
        std::sort(slots.begin(), slots.end());
        for (const auto& [id, place] : slots) {
            record(id, place);
        }
    }
    out.record("DMAP", record);
}

DirectMap read_direct_map(SectionReader& in, const IndexIVFTQ& index) {
    RecordReader record = in.record("DMAP");
    const auto type = record.next<uint8_t>();
    const bool listed = record.next<bool>();
    require(type <= DirectMap::Hashtable, "the direct map is of no known type");
    DirectMap map;
    if (listed && type == DirectMap::Array) {
        map.array.resize(record.rows_left(sizeof(idx_t)));
        record.array(map.array.data(), map.array.size());
    } else if (listed && type == DirectMap::Hashtable) {
        for (size_t slots = record.rows_left(2 * sizeof(idx_t)); slots > 0; slots--) {
            const auto id = record.next<idx_t>();
            record(map.hashtable[id]);
        }
    } else if (type != DirectMap::NoMap && !Partition::of(index).rows()) {
        require(Partition::of(index).pages() &&
                        index.invlists->compute_ntotal() == size_t(index.ntotal),
                "the direct map does not follow from the lists");
        map.set_type(DirectMap::Type(type), index.invlists, size_t(index.ntotal));
    }
    map.type = DirectMap::Type(type);
    record.finish();
    return map;
}

} // namespace

bool is_on_disk(const InvertedLists* lists) {
    return has_class(lists, "N5faiss19OnDiskInvertedListsE");
}

void write_inverted_lists(const Saving& saving, const IndexIVFTQ& index) {
    const InvertedLists* lists = index.invlists;
    const Partition& partition = Partition::of(index);
    const bool paged = partition.has_own_lists() ||
                       has_class(lists, "N5faiss18ArrayInvertedListsE") ||
                       (lists != nullptr && saving.self_contained);
    RecordWriter record;
    record(partition.rows() ? ListsKind::rows : paged ? ListsKind::pages : ListsKind::stock);
    saving.out.record("KIND", record);
    if (!paged) {
        write_through_faiss(saving.out, lists);
    } else if (partition.rows() != nullptr) {
        write_rows(saving.out, *partition.rows());
    } else if (const std::vector<CodeList>* pages = partition.pages()) {
        write_pages(
                saving.out, index.codec->layout, pages->size(),
                [&](size_t list_no) -> const CodeList& { return (*pages)[list_no]; });
    } else if (is_on_disk(lists) && lists->compute_ntotal() > 0) {
        write_as_pages(saving.out, *index.codec, *reopen(*lists));
    } else {
        write_as_pages(saving.out, *index.codec, *lists);
    }
    write_direct_map(saving.out, index);
}

void read_inverted_lists(const Loading& loading, IndexIVFTQ& index) {
    SectionReader& in = loading.in;
    RecordReader record = in.record("KIND");
    const auto kind = record.next<ListsKind>();
    require(kind <= (in.version() >= 3 ? ListsKind::rows : ListsKind::pages),
            "the lists are of no known kind");
    record.finish();
    Partition& partition = Partition::of(index);
    if (kind != ListsKind::stock) {
        Replacement lists;
        const bool map = maps_pages(loading);
        if (!map && (loading.io_flags & faiss::IO_FLAG_SKIP_IVF_DATA) != 0) {
            throw std::runtime_error(
                    wants_mapped_lists(loading.io_flags)
                            ? "IO_FLAG_MMAP needs a regular file"
                            : "IO_FLAG_SKIP_IVF_DATA needs on-disk lists. Use IO_FLAG_MMAP.");
        }
        const CodeLayout& layout = index.codec->layout;
        if (kind == ListsKind::rows) {
            lists.contents =
                    std::make_unique<TQInvertedLists>(layout, read_rows(in, index.codec, map));
        } else {
            const auto pool = std::make_shared<PagePool>(layout);
            lists.contents = std::make_unique<TQInvertedLists>(pool, read_pages(in, pool, map));
        }
        partition.commit(std::move(lists));
    } else {
        in.begin("INVL");
        in.parse(true, [&](faiss::IOReader& reader) {
            Replacement lists;
            lists.invlists = {faiss::read_InvertedLists(&reader, loading.io_flags), true};
            partition.commit(std::move(lists));
        });
    }
    Replacement map;
    map.direct_map = read_direct_map(in, index);
    partition.commit(std::move(map));
}

} // namespace faiss_tq::io
