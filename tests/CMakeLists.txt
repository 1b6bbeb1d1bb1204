find_package(GTest REQUIRED)

add_library(vqround_test_support STATIC support/files.cpp)
target_include_directories(vqround_test_support PUBLIC ${CMAKE_CURRENT_SOURCE_DIR})
target_link_libraries(vqround_test_support PUBLIC vqround_base GTest::gmock)
target_compile_definitions(vqround_test_support PRIVATE VQROUND_SOURCE_DIR="${PROJECT_SOURCE_DIR}")

foreach(folder base io text kernels model quant rounding tune eval export pipeline)
  if(EXISTS ${CMAKE_CURRENT_SOURCE_DIR}/${folder}/CMakeLists.txt)
    add_subdirectory(${folder})
  endif()
endforeach()
