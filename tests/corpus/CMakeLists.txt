find_package(ZLIB REQUIRED)

vqround_test(corpus SOURCES corpus_test.cpp windows_test.cpp LINK vqround_corpus ZLIB::ZLIB)
