# Defines `jinja`: the template engine of llama.cpp, built from its source. A checkout of llama.cpp on
# CMAKE_PREFIX_PATH comes before the files that scripts/setup fetched.

find_path(VQROUND_LLAMA_CPP_SOURCE common/jinja/runtime.h
          HINTS ${CMAKE_PREFIX_PATH} ${VQROUND_CACHE}/llama-cpp-jinja-0.3.38 NO_DEFAULT_PATH)
if(NOT VQROUND_LLAMA_CPP_SOURCE)
  message(FATAL_ERROR "No Jinja engine found: run scripts/setup, or put llama.cpp's source on CMAKE_PREFIX_PATH")
endif()

set(jinja_sources jinja/lexer.cpp jinja/parser.cpp jinja/runtime.cpp jinja/string.cpp jinja/value.cpp json.cpp unicode.cpp)
list(TRANSFORM jinja_sources PREPEND ${VQROUND_LLAMA_CPP_SOURCE}/common/)
add_library(jinja STATIC ${jinja_sources})
target_include_directories(jinja SYSTEM PUBLIC ${VQROUND_LLAMA_CPP_SOURCE}/common)
target_compile_options(jinja PRIVATE -O1 -w)
target_link_libraries(jinja PRIVATE ggml nlohmann_json::nlohmann_json)
set_target_properties(jinja PROPERTIES CXX_STANDARD 17 EXPORT_COMPILE_COMMANDS OFF)
install(FILES ${VQROUND_LLAMA_CPP_SOURCE}/LICENSE DESTINATION share/doc/vqround RENAME LICENSE-llama.cpp)
