vqround_library(model TENSORS
  SOURCES block.cpp checkpoint.cpp config.cpp decoder.cpp layout.cpp linear.cpp sampling.cpp stored.cpp
  LINK vqround_io vqround_kernels)
