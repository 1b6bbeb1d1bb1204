vqround_test(transform TENSORS SOURCES transform_test.cpp LINK vqround_transform)
