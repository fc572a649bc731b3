# The Python package's extensions: one for each layout of PyPI's libfaiss.so, which needs no FAISS,
# or a single one from the headers of another FAISS.

set(FAISS_TQ_LAYOUTS "" CACHE STRING "Build only these layouts, as in 11601. Empty builds all.")
set(FAISS_TQ_HEADERS "" CACHE STRING
    "For a FAISS from conda or from source: the folder that holds its faiss/Index.h")
option(FAISS_TQ_UNITY "Compile an extension as one file: quicker in full, slower after an edit" ON)

include(cmake/releases.cmake)
find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.SABIModule NumPy)
find_program(SWIG_EXECUTABLE swig REQUIRED)

set(binding ${PROJECT_SOURCE_DIR}/python/binding)
set(wrapper ${PROJECT_BINARY_DIR}/native_wrap.cpp)
file(GLOB binding_sources CONFIGURE_DEPENDS ${binding}/*.cpp)
file(GLOB binding_headers CONFIGURE_DEPENDS ${binding}/*.h)
add_custom_command(
  OUTPUT ${wrapper}
  COMMAND ${SWIG_EXECUTABLE} -c++ -python -noproxy -Werror
          -outdir ${PROJECT_BINARY_DIR} -o ${wrapper} ${binding}/native.i
  DEPENDS ${binding}/native.i ${binding_headers})
add_custom_target(faiss_tq_wrapper DEPENDS ${wrapper})
set_source_files_properties(${wrapper} PROPERTIES
  COMPILE_OPTIONS "-O1;-Wno-unused-parameter" SKIP_UNITY_BUILD_INCLUSION ON)

file(CONFIGURE OUTPUT empty.cpp CONTENT "")
function(faiss_tq_add_empty_library target soname)
  add_library(${target} SHARED ${PROJECT_BINARY_DIR}/empty.cpp)
  set_target_properties(${target} PROPERTIES PREFIX "" OUTPUT_NAME ${soname} SUFFIX ""
    LIBRARY_OUTPUT_DIRECTORY empty/${target} SKIP_BUILD_RPATH ON)
endfunction()

# Linking to an empty libfaiss.so records only its name. At import, that name finds the library
# that `import faiss` has loaded, with no need to make its symbols global.
faiss_tq_add_empty_library(faiss_placeholder libfaiss.so)

function(faiss_tq_add_extension target)
  add_library(${target} MODULE ${index_sources} faiss_tq/abi/check.cpp ${binding_sources} ${wrapper})
  add_dependencies(${target} faiss_tq_wrapper)
  target_include_directories(${target} PRIVATE ${binding})
  target_include_directories(${target} SYSTEM PRIVATE ${Python_NumPy_INCLUDE_DIRS})
  target_compile_definitions(${target} PRIVATE Py_LIMITED_API=0x030b0000)
  target_link_libraries(${target} PRIVATE
    faiss_tq_core faiss_placeholder Python::SABIModule Threads::Threads ${CMAKE_DL_LIBS})
  target_link_options(${target} PRIVATE
    LINKER:--no-as-needed LINKER:--version-script=${binding}/exports.map)
  set_target_properties(${target} PROPERTIES PREFIX "" SUFFIX .abi3.so SKIP_BUILD_RPATH ON
    UNITY_BUILD ${FAISS_TQ_UNITY} UNITY_BUILD_BATCH_SIZE 0)
  add_custom_command(TARGET ${target} POST_BUILD VERBATIM
    COMMAND ${CMAKE_COMMAND} -DNM=${CMAKE_NM} -DLIBRARY=$<TARGET_FILE:${target}>
            -P ${PROJECT_SOURCE_DIR}/cmake/check_openmp.cmake)
  install(TARGETS ${target} DESTINATION faiss_tq/_lib)
endfunction()

if(FAISS_TQ_HEADERS)
  include(cmake/python_headers.cmake)
  return()
endif()

set(layouts ${FAISS_TQ_LAYOUTS})
if(NOT layouts)
  faiss_tq_known_layouts(layouts)
endif()
foreach(layout ${layouts})
  faiss_tq_add_extension(layout_${layout})
  faiss_tq_use_declarations(layout_${layout} ${layout})
endforeach()
