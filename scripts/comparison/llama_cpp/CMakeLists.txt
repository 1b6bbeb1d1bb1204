# Builds the programs of the llama.cpp in LLAMA_CPP_SOURCE as quickly as possible. See build.py.
cmake_minimum_required(VERSION 3.22)
project(llama_cpp_programs LANGUAGES C CXX)

set(CMAKE_BUILD_TYPE Release)
set(CMAKE_CXX_FLAGS_RELEASE "-O0 -DNDEBUG")
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/bin)
foreach(option LLAMA_BUILD_COMMON LLAMA_BUILD_TOOLS)
  set(${option} ON CACHE BOOL "")
endforeach()
foreach(option BUILD_SHARED_LIBS GGML_CCACHE LLAMA_ALL_WARNINGS LLAMA_OPENSSL LLAMA_USE_PREBUILT_UI)
  set(${option} OFF CACHE BOOL "")
endforeach()
add_subdirectory(${LLAMA_CPP_SOURCE} llama.cpp EXCLUDE_FROM_ALL)

# Only the code that loops over weights, activations or logits is worth optimizing.
foreach(target ggml-base llama-imatrix llama-perplexity-impl)
  target_compile_options(${target} PRIVATE -O2)
endforeach()
# At -O2, GCC does not unroll the matrix products, which then run several times slower.
target_compile_options(ggml-cpu PRIVATE -O3)
foreach(target llama llama-common)
  target_precompile_headers(${target} PRIVATE <algorithm> <filesystem> <functional> <map> <memory> <regex> <set>
                            <sstream> <string> <unordered_map> <vector>)
endforeach()
