# The supported releases of FAISS and their layouts, from the table of the Python package.

set(release_table ${CMAKE_CURRENT_LIST_DIR}/../python/faiss_tq/_releases.py)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${release_table})
file(STRINGS ${release_table} release_rows REGEX "\": [0-9]+,")

function(faiss_tq_known_layouts layouts_out)
  list(TRANSFORM release_rows REPLACE ".*: ([0-9]+)," "\\1" OUTPUT_VARIABLE layouts)
  list(REMOVE_DUPLICATES layouts)
  set(${layouts_out} ${layouts} PARENT_SCOPE)
endfunction()

function(faiss_tq_release_of_headers folder release_out layout_out)
  set(header "${folder}/faiss/Index.h")
  set(release "")
  # pip may build in a folder of its own, where a relative path means nothing.
  if(IS_ABSOLUTE "${header}" AND EXISTS "${header}")
    file(STRINGS "${header}" release REGEX "^#define FAISS_VERSION_(MAJOR|MINOR|PATCH) +[0-9]+$")
    list(TRANSFORM release REPLACE ".* " "")
    list(JOIN release . release)
  endif()
  if(NOT release)
    message(FATAL_ERROR "FAISS_TQ_HEADERS is '${folder}'. It must be the absolute path of the folder "
      "that holds FAISS's faiss/Index.h, such as $CONDA_PREFIX/include or FAISS's checkout.")
  endif()

  if(NOT release_rows MATCHES "\"${release}\": ([0-9]+),")
    list(TRANSFORM release_rows REPLACE ".*\"(.*)\".*" "\\1" OUTPUT_VARIABLE supported)
    list(JOIN supported ", " supported)
    message(FATAL_ERROR "${header} is from FAISS ${release}. Use one of ${supported}.")
  endif()
  set(${release_out} ${release} PARENT_SCOPE)
  set(${layout_out} ${CMAKE_MATCH_1} PARENT_SCOPE)
endfunction()
