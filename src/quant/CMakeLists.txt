vqround_library(quant TENSORS
  SOURCES grid.cpp hessian.cpp initializer.cpp quantized.cpp rounded.cpp rounded_block.cpp sensitivity.cpp solver.cpp
          widths.cpp grids/block_fit.cpp grids/group_search.cpp
  LINK vqround_store)
