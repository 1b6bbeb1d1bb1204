# Defines `parquet`: libparquet and libarrow from the pyarrow wheel, which has them under versioned names only.
# A pyarrow folder on CMAKE_PREFIX_PATH comes before the one that scripts/setup fetched.

find_path(VQROUND_PYARROW_ROOT include/parquet/file_reader.h
          HINTS ${CMAKE_PREFIX_PATH} ${VQROUND_CACHE}/pyarrow-26.0.1/pyarrow NO_DEFAULT_PATH)
file(GLOB parquet_libraries ${VQROUND_PYARROW_ROOT}/libparquet.so.* ${VQROUND_PYARROW_ROOT}/libarrow.so.*)
if(NOT parquet_libraries)
  unset(VQROUND_PYARROW_ROOT CACHE)
  message(FATAL_ERROR "No Parquet library found: run scripts/setup, or put a pyarrow folder on CMAKE_PREFIX_PATH")
endif()

add_library(parquet INTERFACE IMPORTED GLOBAL)
target_include_directories(parquet INTERFACE ${VQROUND_PYARROW_ROOT}/include)
target_link_libraries(parquet INTERFACE ${parquet_libraries})
