pkg_check_modules(hwy REQUIRED IMPORTED_TARGET GLOBAL libhwy>=1.0)

vqround_library(grid_types SOURCES grid_type.cpp lattice.cpp LINK vqround_base)
target_link_libraries(vqround_grid_types PRIVATE ggml)

vqround_library(cpu_kernels SOURCES cpu/activations.cpp cpu/fixed_point.cpp cpu/columns.cpp
                                    cpu/int16_product.cpp cpu/products.cpp cpu/search.cpp cpu/table_search.cpp)
# Each of Highway's files includes itself once for each instruction set.
set_target_properties(vqround_cpu_kernels PROPERTIES UNITY_BUILD OFF)
target_link_libraries(vqround_cpu_kernels PRIVATE PkgConfig::hwy)
target_compile_definitions(vqround_cpu_kernels PRIVATE HWY_DISABLED_TARGETS=HWY_SSSE3)

vqround_library(kernels TENSORS
  SOURCES activations.cpp autograd.cpp columns.cpp storable.cpp reference/columns.cpp dispatch.cpp fixed_point.cpp grid.cpp grouped.cpp products.cpp search.cpp
          self_check.cpp cuda/kernels.cpp reference/activations.cpp reference/fixed_point.cpp reference/search.cpp
          vectors.cpp reference/vectors.cpp
  LINK vqround_device vqround_grid_types vqround_cpu_kernels)

if(VQROUND_HAS_NVCC)
  add_library(vqround_cuda_kernels STATIC cuda/launch.cu)
  target_include_directories(vqround_cuda_kernels PRIVATE ${PROJECT_SOURCE_DIR}/src)
  target_link_libraries(vqround_cuda_kernels PRIVATE libtorch_headers CUDA::cudart_static)
  target_compile_options(vqround_cuda_kernels PRIVATE -Xcompiler=-Wall,-Wextra
                                                      $<$<BOOL:${VQROUND_WERROR}>:-Werror=all-warnings>)
  target_link_libraries(vqround_kernels PRIVATE vqround_cuda_kernels)
  set_source_files_properties(cuda/kernels.cpp PROPERTIES COMPILE_DEFINITIONS VQROUND_CUDA_KERNELS)
endif()
