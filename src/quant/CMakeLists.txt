vqround_library(quant TENSORS
  SOURCES allocation.cpp by_rows.cpp costs.cpp curvature.cpp gauge.cpp grid.cpp hessian.cpp initializer.cpp
          quantized.cpp rounded.cpp rounded_block.cpp sensitivity.cpp solver.cpp tables.cpp widths.cpp
          bit_planes.cpp expert_hessians.cpp routed_tokens.cpp grids/block_fit.cpp grids/group_search.cpp
          first_token.cpp output_hessians.cpp row_solver.cpp
  LINK vqround_store)
