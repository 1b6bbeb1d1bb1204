find_package(ZLIB REQUIRED)

vqround_library(weights
  SOURCES file_image.cpp gguf.cpp pickle.cpp safetensors.cpp state_dict.cpp torch_file.cpp weights.cpp zip.cpp
  LINK vqround_files ZLIB::ZLIB)
set_source_files_properties(zip.cpp PROPERTIES COMPILE_DEFINITIONS ZLIB_CONST)
