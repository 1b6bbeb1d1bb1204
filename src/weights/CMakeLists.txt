find_package(ZLIB REQUIRED)

vqround_library(weights
  SOURCES file_image.cpp ggml_types.cpp gguf.cpp gguf_folder.cpp gguf_metadata.cpp gguf_reader.cpp gguf_split.cpp
          model_folder.cpp pickle.cpp safetensors.cpp state_dict.cpp torch_file.cpp weights.cpp zip.cpp
  LINK vqround_files ZLIB::ZLIB)
target_link_libraries(vqround_weights PRIVATE ggml)
set_source_files_properties(zip.cpp PROPERTIES COMPILE_DEFINITIONS ZLIB_CONST)
