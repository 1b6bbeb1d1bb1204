vqround_library(transform TENSORS SOURCES orthogonal.cpp rotation.cpp scaling.cpp LINK vqround_model)
