vqround_test(export TENSORS SOURCES bit_packing_test.cpp formats_test.cpp gguf_blocks_test.cpp LINK vqround_export vqround_rounding ggml)
