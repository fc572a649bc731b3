#include <faiss_tq/index/io/pages.h>

#include <limits>

#include <faiss_tq/codec/Float4.h>

namespace faiss_tq::io {

namespace {

/// Zeros after the last page, which kernels may read.
constexpr size_t kTailBytes = 128;
static_assert(
        kPageRows == 256 && kBlockRows == 32 && kReadSlack <= kTailBytes,
        "files hold pages as they are in memory, so this needs a new format version");

struct ListShape {
    uint32_t rows;
    uint8_t id_bytes;

    size_t id_total() const {
        return size_t(rows) * id_bytes;
    }
    /// Full pages are whole blocks, so a list takes as much as one page of all its rows would.
    size_t page_total(const CodeLayout& layout) const {
        return Page::bytes(layout, rows);
    }
    size_t padding(const CodeLayout& layout) const {
        return round_up(page_total(layout), kAlignment) - page_total(layout);
    }
};

struct SectionSizes {
    size_t ids = 0, pages = kTailBytes;

    SectionSizes(const std::vector<ListShape>& shapes, const CodeLayout& layout) {
        for (const ListShape& shape : shapes) {
            ids += shape.id_total();
            pages += shape.page_total(layout) + shape.padding(layout);
            require(pages < std::numeric_limits<size_t>::max() / 2, "the lists are too long");
        }
    }
};

ListShape shape_of(const CodeList& list) {
    uint64_t bits = 0;
    for (size_t offset = 0; offset < list.size(); offset++) {
        bits |= uint64_t(list.id(offset));
    }
    return {uint32_t(list.size()), uint8_t(bits >> 32 == 0 ? 4 : 8)};
}

bool scalars_are_valid(const Page& page, size_t rows) {
    for (size_t row = 0; row < rows; row++) {
        if (!Codec::accepts(page.scalars(row))) {
            return false;
        }
    }
    return true;
}

constexpr const char* kBadScalars = "a code's scalars are out of range";

std::vector<ListShape> read_shapes(SectionReader& in) {
    RecordReader record = in.record("LIST");
    const size_t count = record.rows_left(sizeof(uint32_t) + sizeof(uint8_t));
    in.check_count("nlist", count);
    std::vector<ListShape> shapes(count);
    for (ListShape& shape : shapes) {
        record(shape.rows, shape.id_bytes);
        require(shape.id_bytes == 4 || shape.id_bytes == 8, "ids take neither 4 nor 8 bytes");
    }
    return shapes;
}

// Returns whether all scalars are valid.
bool copy_list(
        SectionReader& in,
        const CodeLayout& layout,
        const ListShape& shape,
        const uint8_t* ids,
        std::vector<uint8_t>& buffer,
        CodeList& list) {
    in.check_allocation("a list", shape.page_total(layout));
    bool valid = true;
    int64_t wide_ids[kPageRows];
    if (in.source.seekable()) {
        list.reserve(shape.rows);
    }
    while (list.size() < shape.rows) {
        const size_t rows = std::min(kPageRows, shape.rows - list.size());
        for (size_t row = 0; row < rows; row++, ids += shape.id_bytes) {
            wide_ids[row] = shape.id_bytes == 8 ? load<int64_t>(ids) : load<uint32_t>(ids);
        }
        in.read(buffer.data(), Page::bytes(layout, rows));
        valid = valid && scalars_are_valid(Page(layout, buffer.data(), rows), rows);
        list.append_page(buffer.data(), rows, wide_ids);
    }
    in.read(buffer.data(), shape.padding(layout));
    return valid;
}

} // namespace

AlignedVector<float> read_point(
        RecordReader& record, const CodeLayout& layout, const char* unless_finite) {
    AlignedVector<float> point(layout.padded_d);
    record.array(point.data(), layout.d);
    // Rounding may take a rotated vector a little past the longest that `add` accepts.
    require(dot(point.data(), point.data(), layout.d) <= 4 * Codec::kMaxNorm * Codec::kMaxNorm,
            unless_finite);
    return point;
}

void write_pages(
        SectionWriter& out, const CodeLayout& layout, size_t nlist, const ListGetter& list_at) {
    std::vector<ListShape> shapes;
    RecordWriter record;
    for (size_t list_no = 0; list_no < nlist; list_no++) {
        shapes.push_back(shape_of(list_at(list_no)));
        record(shapes.back().rows, shapes.back().id_bytes);
    }
    out.record("LIST", record);
    const SectionSizes sizes(shapes, layout);

    std::vector<uint8_t> buffer(Page::bytes(layout, kPageRows));
    out.begin("IDS.", sizes.ids);
    for (size_t list_no = 0; list_no < nlist; list_no++) {
        const CodeList& list = list_at(list_no);
        const size_t id_bytes = shapes[list_no].id_bytes;
        for (size_t page_no = 0; page_no < list.page_count(); page_no++) {
            for (size_t row = 0; row < list.page_rows(page_no); row++) {
                // The next id overwrites the upper half of a narrow one.
                const int64_t id = list.id(page_no * kPageRows + row);
                std::memcpy(&buffer[row * id_bytes], &id, sizeof(id));
            }
            out.write(buffer.data(), list.page_rows(page_no) * id_bytes);
        }
    }
    out.end();

    out.begin("PAGE", sizes.pages);
    for (size_t list_no = 0; list_no < nlist; list_no++) {
        const CodeList& list = list_at(list_no);
        for (size_t page_no = 0; page_no < list.page_count(); page_no++) {
            const size_t rows = list.page_rows(page_no);
            const Page tight(layout, buffer.data(), rows);
            tight.copy_from(list.page(page_no), rows);
            require(scalars_are_valid(tight, rows), kBadScalars);
            out.write(buffer.data(), Page::bytes(layout, rows));
        }
        out.write_zeros(shapes[list_no].padding(layout));
    }
    out.write_zeros(kTailBytes);
    out.end();
}

std::vector<CodeList> read_pages(
        SectionReader& in, const std::shared_ptr<PagePool>& pool, bool map) {
    const CodeLayout& layout = pool->layout;
    const std::vector<ListShape> shapes = read_shapes(in);
    const SectionSizes sizes(shapes, layout);

    require(in.begin("IDS.") == sizes.ids, "the ids do not match the lengths of the lists");
    const std::vector<uint8_t> copied_ids = map ? std::vector<uint8_t>() : in.bytes();
    const uint8_t* ids = map ? in.map().get() : copied_ids.data();

    require(in.begin("PAGE") == sizes.pages, "the codes do not match the lengths of the lists");
    const std::shared_ptr<const uint8_t> file = map ? in.map() : nullptr;
    const uint8_t* pages = file.get();

    std::vector<CodeList> lists;
    lists.reserve(shapes.size());
    std::vector<uint8_t> buffer(map ? 0 : Page::bytes(layout, kPageRows));
    bool valid = true;
    for (const ListShape& shape : shapes) {
        CodeList& list = lists.emplace_back(pool);
        if (map) {
            list.borrow(shape.rows, pages, ids, shape.id_bytes, file);
            pages += shape.page_total(layout) + shape.padding(layout);
        } else {
            valid = copy_list(in, layout, shape, ids, buffer, list) && valid;
        }
        ids += shape.id_total();
    }
    if (!map) {
        in.end();
    }
    // Only after the sum, so that damage is reported as damage.
    require(valid, kBadScalars);
    return lists;
}

} // namespace faiss_tq::io
