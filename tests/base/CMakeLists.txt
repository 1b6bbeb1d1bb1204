vqround_test(base SOURCES layers_test.cpp random_test.cpp sizes_test.cpp strings_test.cpp LINK vqround_base)
