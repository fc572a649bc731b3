# The extension for a FAISS from conda or from source, compiled against that FAISS's own headers.

if(FAISS_TQ_LAYOUTS)
  message(FATAL_ERROR "FAISS_TQ_HEADERS decides the layout. Leave FAISS_TQ_LAYOUTS out.")
endif()
faiss_tq_release_of_headers("${FAISS_TQ_HEADERS}" release layout)

# The import finds the release in the name. FAISS_TQ_ABI only tells abi/check.cpp which fields to
# list: the check still catches headers that are not those of the installed library.
set(target headers_${release})
faiss_tq_add_extension(${target})
target_include_directories(${target} SYSTEM PRIVATE "${FAISS_TQ_HEADERS}")
target_compile_definitions(${target} PRIVATE FAISS_TQ_ABI=${layout})
target_compile_options(${target} PRIVATE -fopenmp)

# Such a FAISS may load no libfaiss.so. Its code may be linked into its SWIG module, or lie in a
# library such as libfaiss_avx2.so, chosen at import. A bridge is an empty library that is named
# libfaiss.so and depends on one SWIG module, and so on whatever holds the code.
foreach(variant "" _avx2 _avx512 _avx512_spr _sve)
  set(module swigfaiss${variant})
  faiss_tq_add_empty_library(${module}_placeholder _${module}.so)
  faiss_tq_add_empty_library(bridge_${module} libfaiss.so)
  target_link_libraries(bridge_${module} PRIVATE ${module}_placeholder)
  target_link_options(bridge_${module} PRIVATE LINKER:--no-as-needed)
  install(FILES $<TARGET_FILE:bridge_${module}> DESTINATION faiss_tq/_lib RENAME bridge_${module}.so)
endforeach()
