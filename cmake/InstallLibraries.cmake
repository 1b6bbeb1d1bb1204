# Run at install time: copies the libraries that `program` loads, as the dynamic loader resolves them.
# Left to the system are the C and C++ runtimes, the GPU driver, and curl and OpenSSL, which need its security updates.

execute_process(COMMAND ldd ${program} OUTPUT_VARIABLE listing COMMAND_ERROR_IS_FATAL ANY)
string(REGEX MATCHALL "[^\t\n ]+ => /[^\n]+ \\(" entries "${listing}")
set(destination "$ENV{DESTDIR}${CMAKE_INSTALL_PREFIX}/lib/vqround")
file(MAKE_DIRECTORY "${destination}")
foreach(entry ${entries})
  string(REGEX MATCH "^([^ ]+) => (.+) \\($" _ "${entry}")
  set(name "${CMAKE_MATCH_1}")
  set(path "${CMAKE_MATCH_2}")
  if(NOT path MATCHES "^(/usr)?/lib" OR name MATCHES "^lib(blas|faiss|gfortran|ggml|gomp|hwy|lapack|openblas|pcre2|protobuf|quadmath|sentencepiece|utf8proc)")
    message(STATUS "Installing: ${destination}/${name}")
    file(REAL_PATH "${path}" path)
    file(REMOVE "${destination}/${name}")
    file(COPY_FILE "${path}" "${destination}/${name}")
  endif()
endforeach()

# LibTorch opens some libraries only when they are first used, such as the one with Cholesky on CUDA.
if(listing MATCHES "libtorch_cuda.so => ([^\n]+)/libtorch_cuda.so")
  set(torch "${CMAKE_MATCH_1}")
  file(GLOB late "${torch}/libtorch_cuda_linalg.so" "${torch}/libcaffe2_nvrtc.so" "${torch}/../../nvidia/cu13/lib/libcusolver.so.*"
       "${torch}/../../nvidia/cu13/lib/libnvrtc*.so.*")
  file(INSTALL ${late} DESTINATION "${CMAKE_INSTALL_PREFIX}/lib/vqround")
endif()
