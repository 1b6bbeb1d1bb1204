vqround_library(base SOURCES interrupt.cpp log.cpp progress.cpp sizes.cpp strings.cpp)
set_source_files_properties(strings.cpp PROPERTIES COMPILE_DEFINITIONS FMT_HEADER_ONLY)
