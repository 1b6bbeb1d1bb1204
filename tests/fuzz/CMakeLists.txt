# A project of its own, because libFuzzer needs Clang and every source compiled with sanitizers. See scripts/fuzz.
cmake_minimum_required(VERSION 3.22)
project(vqround_fuzz LANGUAGES CXX)

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_SCAN_FOR_MODULES OFF)
get_filename_component(root ${PROJECT_SOURCE_DIR}/../.. ABSOLUTE)
list(APPEND CMAKE_MODULE_PATH ${root}/cmake)
include(Toolchain)
include(LibTorch)
include(Ggml)
find_package(nlohmann_json 3.10 REQUIRED)
find_package(ZLIB REQUIRED)

add_compile_options(-O1 -gline-tables-only -fsanitize=fuzzer-no-link,address,undefined -fno-sanitize-recover=all)
add_compile_definitions(_GLIBCXX_ASSERTIONS ZLIB_CONST)
add_link_options(-fsanitize=fuzzer,address,undefined)

file(GLOB lower_sources CONFIGURE_DEPENDS ${root}/src/base/*.cpp ${root}/src/files/*.cpp ${root}/src/weights/*.cpp)
add_library(lower_layers STATIC ${lower_sources})
set_source_files_properties(${root}/src/base/strings.cpp PROPERTIES COMPILE_DEFINITIONS FMT_HEADER_ONLY)
target_include_directories(lower_layers PUBLIC ${root}/include ${root}/src ${root}/tests)
target_link_libraries(lower_layers PUBLIC libtorch_headers nlohmann_json::nlohmann_json ZLIB::ZLIB ggml)

# vqround_fuzzer(NAME [SOURCES patterns below src/] [LINK libraries]) builds NAME_fuzz.cpp.
function(vqround_fuzzer name)
  cmake_parse_arguments(arg "" "" "SOURCES;LINK" ${ARGN})
  add_executable(${name}_fuzz ${name}_fuzz.cpp)
  target_link_libraries(${name}_fuzz PRIVATE lower_layers ${arg_LINK})
  foreach(pattern ${arg_SOURCES})
    file(GLOB sources CONFIGURE_DEPENDS ${root}/src/${pattern})
    target_sources(${name}_fuzz PRIVATE ${sources})
  endforeach()
endfunction()

vqround_fuzzer(gguf SOURCES tokenizer/*.cpp LINK pcre2-8 utf8proc sentencepiece)
vqround_fuzzer(pickle)
vqround_fuzzer(recipe SOURCES model/block_builder.cpp model/family.cpp model/*_layout.cpp model/*spec.cpp model/rope.cpp
                              kernels/grid_type.cpp recipe/*.cpp)
include(Builtin)
include(Families)
target_sources(recipe_fuzz PRIVATE ${PROJECT_BINARY_DIR}/builtin.cpp ${family_sources})
vqround_fuzzer(safetensors)
vqround_fuzzer(tokenizer SOURCES tokenizer/*.cpp LINK pcre2-8 utf8proc sentencepiece)
