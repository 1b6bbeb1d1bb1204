find_package(CLI11 2.1 REQUIRED)

add_executable(vqround eval.cpp export.cpp flags.cpp generate.cpp ladder.cpp main.cpp mistakes.cpp print.cpp quantize.cpp
                       doctor.cpp report.cpp short_spins.cpp surroundings.cpp tokenize.cpp work.cpp)
vqround_join_sources(vqround)
target_link_libraries(vqround PRIVATE vqround_pipeline CLI11::CLI11)
target_compile_definitions(vqround PRIVATE VQROUND_VERSION="${PROJECT_VERSION}")
# Nothing here is hot, and optimizing the parser takes longer than compiling any other file.
target_compile_options(vqround PRIVATE -O0)
set_target_properties(vqround PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})
