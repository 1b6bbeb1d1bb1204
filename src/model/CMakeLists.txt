vqround_library(model TENSORS
  SOURCES backward.cpp block.cpp checkpoint.cpp config.cpp decoder.cpp floats.cpp layout.cpp linear.cpp sampling.cpp
          stored.cpp
  LINK vqround_weights vqround_kernels)
