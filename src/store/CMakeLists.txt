vqround_library(store TENSORS
  SOURCES blockwise.cpp snapshot.cpp spill_allocator.cpp stage_cache.cpp streams.cpp
  LINK vqround_distributed vqround_model)
