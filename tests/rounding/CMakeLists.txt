vqround_test(rounding TENSORS SOURCES codebook_test.cpp LINK vqround_rounding)
