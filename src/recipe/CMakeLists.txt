include(Builtin)

vqround_library(recipe
  SOURCES key_values.cpp keys.cpp recipe.cpp ${CMAKE_CURRENT_BINARY_DIR}/builtin.cpp
  LINK vqround_files vqround_grid_types)
