cmake_minimum_required(VERSION 3.26)
project(faiss_tq VERSION 0.1.0 LANGUAGES CXX)

set(FAISS_TQ_BUILD library CACHE STRING
    "library: for C++, against FAISS. python: the wheel's extensions. core: only what needs no FAISS.")
set_property(CACHE FAISS_TQ_BUILD PROPERTY STRINGS library python core)
option(FAISS_TQ_TESTS "Build the C++ tests" OFF)
option(FAISS_TQ_WERROR "Treat warnings as errors" OFF)

if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()
set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_COMPILE_WARNING_AS_ERROR ${FAISS_TQ_WERROR})

# Without contraction, a vector gets the same code from every compiler and processor.
add_compile_options(-Wall -Wextra -ffp-contract=off -fno-semantic-interposition)

include(cmake/core.cmake)
if(FAISS_TQ_BUILD MATCHES "^(library|python)$")
  include(cmake/index.cmake)
  include(cmake/${FAISS_TQ_BUILD}.cmake)
elseif(NOT FAISS_TQ_BUILD STREQUAL "core")
  message(FATAL_ERROR "FAISS_TQ_BUILD is '${FAISS_TQ_BUILD}'. Use library, python or core.")
endif()

if(FAISS_TQ_TESTS)
  enable_testing()
  add_subdirectory(tests/cpp)
  if(TARGET faiss_tq)
    add_subdirectory(tests/fuzz)
    add_executable(search_example examples/search.cpp)
    target_link_libraries(search_example PRIVATE faiss_tq)
    add_test(NAME example COMMAND search_example)
  endif()
endif()
