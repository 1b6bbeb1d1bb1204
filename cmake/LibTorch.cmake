# Defines `libtorch` (tensors) and `libtorch_headers` (for the fmt library that it carries).
# A LibTorch on CMAKE_PREFIX_PATH comes before the one that scripts/setup fetched.

find_path(VQROUND_TORCH_ROOT lib/libtorch_cpu.so HINTS ${CMAKE_PREFIX_PATH} ${VQROUND_CACHE}/libtorch-2.16.0/torch
          NO_DEFAULT_PATH)
if(NOT VQROUND_TORCH_ROOT)
  message(FATAL_ERROR "No LibTorch found: run scripts/setup, or put yours on CMAKE_PREFIX_PATH")
endif()

add_library(libtorch_headers INTERFACE IMPORTED)
target_include_directories(libtorch_headers INTERFACE ${VQROUND_TORCH_ROOT}/include
                                                      ${VQROUND_TORCH_ROOT}/include/torch/csrc/api/include)

add_library(libtorch INTERFACE IMPORTED)
target_link_libraries(libtorch INTERFACE libtorch_headers ${VQROUND_TORCH_ROOT}/lib/libtorch_cpu.so
                                         ${VQROUND_TORCH_ROOT}/lib/libc10.so)
if(VQROUND_CUDA)
  # Nothing names a symbol of libtorch_cuda: it registers its operators when it is loaded.
  target_link_libraries(libtorch INTERFACE -Wl,--push-state,--no-as-needed ${VQROUND_TORCH_ROOT}/lib/libtorch_cuda.so
                                           ${VQROUND_TORCH_ROOT}/lib/libc10_cuda.so -Wl,--pop-state)
endif()
target_link_options(libtorch INTERFACE -Wl,--allow-shlib-undefined)
