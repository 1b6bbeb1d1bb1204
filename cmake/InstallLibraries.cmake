# Run at install time: copies the libraries that `program` loads, as the dynamic loader resolves them.
# Left to the system are the C and C++ runtimes, the GPU driver, and curl and OpenSSL, which need its security updates.

cmake_policy(VERSION 3.22)
execute_process(COMMAND ldd ${program} OUTPUT_VARIABLE listing COMMAND_ERROR_IS_FATAL ANY)
string(REGEX MATCHALL "[^\t\n ]+ => /[^\n]+ \\(" entries "${listing}")
set(destination "$ENV{DESTDIR}${CMAKE_INSTALL_PREFIX}/lib/vqround")
file(MAKE_DIRECTORY "${destination}")

function(install_library name path)
  message(STATUS "Installing: ${destination}/${name}")
  file(REAL_PATH "${path}" path)
  file(REMOVE "${destination}/${name}")
  file(COPY_FILE "${path}" "${destination}/${name}")
endfunction()

foreach(entry ${entries})
  string(REGEX MATCH "^([^ ]+) => (.+) \\($" _ "${entry}")
  set(name "${CMAKE_MATCH_1}")
  set(path "${CMAKE_MATCH_2}")
  if(NOT path MATCHES "^(/usr)?/lib" OR name MATCHES "^lib(blas|faiss|gfortran|ggml|gomp|hwy|lapack|openblas|pcre2|protobuf|quadmath|sentencepiece|utf8proc)")
    install_library("${name}" "${path}")
    list(APPEND loaded "${name}")
  endif()
endforeach()

# LibTorch and NVIDIA's libraries open others only when they are first used: cuDNN's engines, Cholesky on CUDA, the
# compiler of kernels. So all of torch's libraries are installed, but for those that nothing here can open.
if(listing MATCHES "libtorch_cuda.so => ([^\n]+)/libtorch_cuda.so")
  file(GLOB late "${CMAKE_MATCH_1}/*.so*" "${CMAKE_MATCH_1}/../../nvidia/*/lib/*.so*")
  list(FILTER late EXCLUDE REGEX "/lib(checkpoint|cufftw|cusolverMg|nvblas|pcsamplingutil|shm|torch_global_deps|torch_python)\\.so[^/]*$")
  foreach(path ${late})
    get_filename_component(name "${path}" NAME)
    if(NOT name IN_LIST loaded)
      install_library("${name}" "${path}")
    endif()
  endforeach()
endif()
