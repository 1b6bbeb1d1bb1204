vqround_test(files SOURCES atomic_test.cpp file_test.cpp json_test.cpp text_file_test.cpp LINK vqround_files)
