vqround_test(eval TENSORS SOURCES choices_test.cpp LINK vqround_eval)
