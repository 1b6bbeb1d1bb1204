vqround_library(solver TENSORS
  SOURCES blocks.cpp columns.cpp draft_head.cpp embeddings.cpp experts.cpp hessian.cpp rounder.cpp rows.cpp
  LINK vqround_grid vqround_statistics)
