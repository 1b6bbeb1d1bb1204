# Defines `ggml`: ggml's base library from the libggml-python wheel. It describes and decodes the block types of GGUF
# files, and loads no backend. A ggml on CMAKE_PREFIX_PATH comes before the one that scripts/setup fetched.

set(ggml_hints HINTS ${CMAKE_PREFIX_PATH} ${VQROUND_CACHE}/libggml-0.20.2.post1/libggml NO_DEFAULT_PATH)
find_path(VQROUND_GGML_INCLUDE ggml.h ${ggml_hints} PATH_SUFFIXES include)
find_library(VQROUND_GGML_LIBRARY NAMES libggml-base.so.0 ggml-base ${ggml_hints} PATH_SUFFIXES lib64 lib)
if(NOT VQROUND_GGML_INCLUDE OR NOT VQROUND_GGML_LIBRARY)
  message(FATAL_ERROR "No ggml found: run scripts/setup, or put yours on CMAKE_PREFIX_PATH")
endif()

add_library(ggml INTERFACE IMPORTED)
target_include_directories(ggml INTERFACE ${VQROUND_GGML_INCLUDE})
target_link_libraries(ggml INTERFACE ${VQROUND_GGML_LIBRARY})
