# Sets VQROUND_HAS_NVCC, and enables the language, in a CUDA build on a machine with the CUDA Toolkit.

set(VQROUND_HAS_NVCC OFF)
if(NOT VQROUND_CUDA)
  return()
endif()

find_program(CMAKE_CUDA_COMPILER nvcc HINTS ENV CUDA_HOME /usr/local/cuda PATH_SUFFIXES bin)
if(CMAKE_CUDA_COMPILER)
  execute_process(COMMAND ${CMAKE_CUDA_COMPILER} --version OUTPUT_VARIABLE nvcc_version)
endif()
# LibTorch's CUDA half is built for CUDA 13.
if(NOT nvcc_version MATCHES "release 13\\.")
  message(WARNING "No nvcc of CUDA 13 found, so GPUs will use plain tensor operations and Gloo. For the CUDA kernels "
                  "and NCCL, install that toolkit, name its folder in CUDA_HOME, and build again.")
  unset(CMAKE_CUDA_COMPILER CACHE)
  return()
endif()

if(NOT CMAKE_CUDA_ARCHITECTURES AND NOT DEFINED ENV{CUDAARCHS})
  # Code for sm_80 also runs on sm_86 and sm_89, and the driver compiles the PTX for GPUs newer than these.
  set(CMAKE_CUDA_ARCHITECTURES 80-real 90)
endif()
enable_language(CUDA)
# CMake 3.25 does not know nvcc's C++20.
set(CMAKE_CUDA20_STANDARD_COMPILE_OPTION -std=c++20)
set(CMAKE_CUDA20_EXTENSION_COMPILE_OPTION -std=c++20)
list(APPEND CMAKE_CUDA_COMPILE_FEATURES cuda_std_20)
set(CMAKE_CUDA_STANDARD 20)
find_package(CUDAToolkit REQUIRED)
set(VQROUND_HAS_NVCC ON)
