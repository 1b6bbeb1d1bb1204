include(Builtin)

vqround_library(recipe
  SOURCES destination.cpp key_values.cpp keys.cpp locate.cpp recipe.cpp records.cpp report.cpp
          ${CMAKE_CURRENT_BINARY_DIR}/builtin.cpp
  LINK vqround_report)

vqround_library(pipeline TENSORS
  SOURCES budget.cpp demands.cpp device.cpp evaluate.cpp export.cpp generate.cpp memory_plan.cpp models.cpp preflight.cpp
          publish.cpp quantize.cpp run.cpp stage_keys.cpp
          stages/cluster.cpp stages/initialize.cpp stages/measure.cpp stages/prepare_model.cpp stages/trace.cpp
          stages/tune.cpp
  LINK vqround_eval vqround_export vqround_recipe vqround_text vqround_tune)
