# Fails if the extension LIBRARY leaves an OpenMP call to the dynamic linker, which could give one
# loop to two runtimes.

execute_process(COMMAND ${NM} --dynamic --undefined-only ${LIBRARY}
  OUTPUT_VARIABLE symbols COMMAND_ERROR_IS_FATAL ANY)
string(REGEX MATCHALL " (GOMP|omp)_[A-Za-z0-9_]+" unbound "${symbols}")
if(unbound)
  file(REMOVE ${LIBRARY})
  message(FATAL_ERROR "error: python/binding/openmp.cpp must forward" ${unbound})
endif()
