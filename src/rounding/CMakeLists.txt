vqround_library(rounding TENSORS SOURCES codebook.cpp kmeans.cpp soft_layer.cpp LINK vqround_quant vqround_faiss)
