vqround_test(weights SOURCES gguf_test.cpp safetensors_test.cpp torch_file_test.cpp LINK vqround_weights)
