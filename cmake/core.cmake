# faiss_tq_core: the codec, the kernels, the stores, the routers and the scan.
# It knows nothing of FAISS or OpenMP.

file(GLOB core_sources CONFIGURE_DEPENDS
     faiss_tq/codec/*.cpp faiss_tq/kernels/*.cpp faiss_tq/route/*.cpp faiss_tq/scan/*.cpp
     faiss_tq/store/*.cpp)

# Only a kernel's own file may use its instruction set; the dispatcher picks one at run time.
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  list(FILTER core_sources EXCLUDE REGEX "/neon\\.cpp$")
  set(avx2 -mavx2 -mfma -mbmi -mbmi2 -mf16c)
  set(avx512 ${avx2} -mavx512f -mavx512bw -mavx512vl -mavx512dq)
  set_source_files_properties(faiss_tq/kernels/avx2.cpp PROPERTIES COMPILE_OPTIONS "${avx2}")
  set_source_files_properties(faiss_tq/kernels/avx512.cpp PROPERTIES COMPILE_OPTIONS "${avx512}")
elseif(CMAKE_SYSTEM_PROCESSOR MATCHES "aarch64|arm64")
  list(FILTER core_sources EXCLUDE REGEX "/avx(2|512)\\.cpp$")
else()
  list(FILTER core_sources EXCLUDE REGEX "/(avx2|avx512|neon)\\.cpp$")
endif()

add_library(faiss_tq_core STATIC ${core_sources})
target_compile_features(faiss_tq_core PUBLIC cxx_std_17)
target_include_directories(faiss_tq_core PUBLIC
  $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}> $<INSTALL_INTERFACE:include>)
