// This folder declares the parts of libfaiss.so that faiss_tq/index uses, because the faiss-cpu
// wheels ship no headers. Every declaration states a fact of the binary:
//
//   - fields stand in the order of their offsets, and virtual functions in that of their slots;
//   - a function has a body here only when the library does not export one;
//   - a class that we never subclass lists just enough overrides to be concrete. Call its virtual
//     functions through a pointer or a reference, so that the library's vtable decides.
//
// FAISS_TQ_ABI selects the layout: the first release that has it, as in 11501 for 1.15.1.
// abi/check.cpp holds the declarations against the loaded library.

#pragma once

#ifndef FAISS_TQ_ABI
#error "Define FAISS_TQ_ABI, or compile against FAISS's own headers."
#endif

#define FAISS_VERSION_MAJOR (FAISS_TQ_ABI / 10000)
#define FAISS_VERSION_MINOR (FAISS_TQ_ABI / 100 % 100)
#define FAISS_VERSION_PATCH (FAISS_TQ_ABI % 100)
