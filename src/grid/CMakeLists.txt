vqround_library(grid TENSORS
  SOURCES affine_fit.cpp bit_planes.cpp block_fit.cpp by_rows.cpp compact.cpp fit.cpp group_factors.cpp lattice_fit.cpp quantized.cpp rounded.cpp
          rounded_block.cpp
  LINK vqround_store)
