add_executable(probe probe.cpp)
target_compile_options(probe PRIVATE -O0 -fPIC)
target_link_libraries(probe PRIVATE vqround_pipeline vqround_test_precompiled)
target_precompile_headers(probe REUSE_FROM vqround_test_precompiled)
