# faiss_tq::faiss_tq, for C++ programs.

set(FAISS_TQ_WHEEL "" CACHE PATH
    "For testing: link to the faiss-cpu wheel unpacked in this folder, and install nothing")

add_library(faiss_tq ${index_sources})
add_library(faiss_tq::faiss_tq ALIAS faiss_tq)
target_link_libraries(faiss_tq PUBLIC faiss_tq_core Threads::Threads)

if(FAISS_TQ_WHEEL)
  file(GLOB release "${FAISS_TQ_WHEEL}/faiss_cpu-*.dist-info")
  string(REGEX REPLACE ".*faiss_cpu-(.*)\\.dist-info" "\\1" release "${release}")
  file(STRINGS python/faiss_tq/_releases.py row REGEX "\"${release}\": ")
  if(NOT row MATCHES ": ([0-9]+),")
    message(FATAL_ERROR "${FAISS_TQ_WHEEL} holds no supported release of faiss-cpu")
  endif()
  faiss_tq_use_declarations(faiss_tq ${CMAKE_MATCH_1})
  file(GLOB openmp "${FAISS_TQ_WHEEL}/faiss_cpu.libs/libgomp*")
  target_link_libraries(faiss_tq PUBLIC "${FAISS_TQ_WHEEL}/faiss/libfaiss.so" ${openmp})
  target_link_options(faiss_tq PUBLIC "LINKER:-rpath-link,${FAISS_TQ_WHEEL}/faiss_cpu.libs")
  return()
endif()

find_package(OpenMP REQUIRED)
find_package(faiss CONFIG REQUIRED)
target_link_libraries(faiss_tq PUBLIC faiss OpenMP::OpenMP_CXX)

include(CMakePackageConfigHelpers)
include(GNUInstallDirs)
set(config_dir ${CMAKE_INSTALL_LIBDIR}/cmake/faiss_tq)
write_basic_package_version_file(faiss_tq-config-version.cmake COMPATIBILITY SameMinorVersion)

install(TARGETS faiss_tq faiss_tq_core EXPORT faiss_tq-targets)
install(EXPORT faiss_tq-targets NAMESPACE faiss_tq:: DESTINATION ${config_dir})
install(FILES cmake/faiss_tq-config.cmake ${PROJECT_BINARY_DIR}/faiss_tq-config-version.cmake
        DESTINATION ${config_dir})
install(DIRECTORY faiss_tq DESTINATION include
        FILES_MATCHING PATTERN "*.h" PATTERN abi EXCLUDE)
