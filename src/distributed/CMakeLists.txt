vqround_library(distributed TENSORS
  SOURCES backends.cpp heartbeat.cpp launch.cpp process_group.cpp
  LINK vqround_kernels)
set(definitions USE_C10D_GLOO USE_DISTRIBUTED)
set(folders ${VQROUND_GLOO_INCLUDE})
if(VQROUND_HAS_NVCC)
  find_path(VQROUND_NCCL_INCLUDE nccl.h HINTS ${VQROUND_TORCH_ROOT}/../nvidia/nccl/include REQUIRED)
  find_library(VQROUND_NCCL_LIBRARY libnccl.so.2 HINTS ${VQROUND_NCCL_INCLUDE}/../lib REQUIRED)
  list(APPEND definitions USE_C10D_NCCL)
  list(APPEND folders ${VQROUND_NCCL_INCLUDE} ${CUDAToolkit_INCLUDE_DIRS})
  target_link_libraries(vqround_distributed PRIVATE ${VQROUND_NCCL_LIBRARY} $<LINK_ONLY:CUDA::cudart_static>)
endif()
# For this file alone, so that the CPU and CUDA builds share the others in the compiler cache.
list(REMOVE_ITEM folders ${CMAKE_CXX_IMPLICIT_INCLUDE_DIRECTORIES})
list(TRANSFORM folders PREPEND -isystem)
set_source_files_properties(backends.cpp PROPERTIES COMPILE_DEFINITIONS "${definitions}" COMPILE_OPTIONS "${folders}")
