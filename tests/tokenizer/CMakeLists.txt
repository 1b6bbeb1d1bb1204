vqround_test(tokenizer SOURCES tokenizer_test.cpp LINK vqround_tokenizer)
