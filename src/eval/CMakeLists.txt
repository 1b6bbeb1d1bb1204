vqround_library(eval TENSORS SOURCES perplexity.cpp LINK vqround_model)
