find_package(ZLIB REQUIRED)

vqround_library(io
  SOURCES atomic.cpp descriptor.cpp file.cpp file_image.cpp file_lock.cpp json.cpp json_dialect.cpp memory.cpp
          safetensors.cpp text_decoder.cpp text_file.cpp weights.cpp
  LINK vqround_base ZLIB::ZLIB)
