find_package(ZLIB REQUIRED)

vqround_test(text SOURCES corpus_test.cpp tokenizer_test.cpp windows_test.cpp LINK vqround_text ZLIB::ZLIB)
