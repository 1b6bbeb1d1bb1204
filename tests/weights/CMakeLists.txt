vqround_test(weights SOURCES safetensors_test.cpp torch_file_test.cpp LINK vqround_weights)
