vqround_test(tune TENSORS SOURCES tune_test.cpp LINK vqround_tune)
