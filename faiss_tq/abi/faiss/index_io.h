#pragma once

#include <cstdio>

namespace faiss {

struct Index;
struct InvertedLists;
struct IOReader;
struct IOWriter;
struct VectorTransform;

constexpr int IO_FLAG_SKIP_STORAGE = 0x1;
constexpr int IO_FLAG_READ_ONLY = 0x2;
constexpr int IO_FLAG_ONDISK_SAME_DIR = 0x4;
constexpr int IO_FLAG_SKIP_IVF_DATA = 0x8;
constexpr int IO_FLAG_MMAP_IFC = 0x200;
constexpr int IO_FLAG_MMAP = 0x646f0008;

void write_index(const Index*, const char* path, int flags = 0);
void write_index(const Index*, FILE*, int flags = 0);
void write_index(const Index*, IOWriter*, int flags = 0);
Index* read_index(const char* path, int flags = 0);
Index* read_index(FILE*, int flags = 0);
Index* read_index(IOReader*, int flags = 0);

size_t get_deserialization_loop_limit();
size_t get_deserialization_vector_byte_limit();

void write_InvertedLists(const InvertedLists*, IOWriter*);
InvertedLists* read_InvertedLists(IOReader*, int flags = 0);
void write_VectorTransform(const VectorTransform*, IOWriter*);
VectorTransform* read_VectorTransform(IOReader*);

} // namespace faiss
