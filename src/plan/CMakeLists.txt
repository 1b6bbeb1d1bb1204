vqround_library(plan_paths SOURCES destination.cpp locate.cpp LINK vqround_export_layouts vqround_hub vqround_recipe)

vqround_library(plan TENSORS
  SOURCES earlier_run.cpp fit.cpp grid_type.cpp inputs.cpp long_run.cpp models.cpp outline.cpp preflight.cpp protocol.cpp remarks.cpp size.cpp
          start_device.cpp weights_digest.cpp
  LINK vqround_export vqround_plan_paths vqround_stages)
