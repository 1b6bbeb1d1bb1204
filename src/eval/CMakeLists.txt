vqround_library(eval TENSORS SOURCES choices.cpp perplexity.cpp LINK vqround_corpus vqround_model)
