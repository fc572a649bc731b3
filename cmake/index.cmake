# What the C++ library and the Python extensions share: the layer that faces FAISS.

file(GLOB_RECURSE index_sources CONFIGURE_DEPENDS faiss_tq/index/*.cpp)
find_package(Threads REQUIRED)

# Compiles `target` against our declarations of a faiss-cpu wheel with the given layout.
# OpenMP is compiled but not linked, so that it can run on the runtime that FAISS uses: a second
# one would not hear faiss.omp_set_num_threads.
function(faiss_tq_use_declarations target layout)
  target_include_directories(${target} PUBLIC ${PROJECT_SOURCE_DIR}/faiss_tq/abi)
  target_compile_definitions(${target} PUBLIC FAISS_TQ_ABI=${layout})
  # The declarations leave overrides out, so the compiler must not guess a call's target.
  target_compile_options(${target} PUBLIC -fopenmp -fno-devirtualize)
endfunction()
