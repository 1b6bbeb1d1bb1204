include(Builtin)

vqround_library(recipe
  SOURCES destination.cpp keys.cpp locate.cpp recipe.cpp records.cpp ${CMAKE_CURRENT_BINARY_DIR}/builtin.cpp
  LINK vqround_io)

vqround_library(pipeline TENSORS
  SOURCES budget.cpp device.cpp evaluate.cpp export.cpp generate.cpp models.cpp preflight.cpp publish.cpp quantize.cpp
  LINK vqround_eval vqround_export vqround_recipe vqround_text vqround_tune)
