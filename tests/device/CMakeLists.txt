vqround_test(device TENSORS SOURCES kernels_test.cpp run_test.cpp stand_in.cpp LINK vqround_pipeline)
