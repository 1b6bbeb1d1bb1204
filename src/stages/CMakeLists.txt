# Each file of this folder is a stage. The generated one lists them all.
file(GLOB stage_sources CONFIGURE_DEPENDS *.cpp)
foreach(file ${stage_sources})
  get_filename_component(name ${file} NAME_WE)
  string(APPEND declarations "extern const StageKind ${name}_stage;\n")
  string(APPEND addresses "&${name}_stage, ")
endforeach()
configure_file(parts/all_stages.cpp.in all_stages.cpp @ONLY)

vqround_library(stages TENSORS
  SOURCES ${stage_sources} ${CMAKE_CURRENT_BINARY_DIR}/all_stages.cpp parts/choose_grid.cpp parts/context.cpp
          parts/run_estimate.cpp parts/stage.cpp parts/statistic.cpp parts/step_log.cpp parts/trace.cpp
          parts/tuning_estimate.cpp
  LINK vqround_estimate vqround_eval vqround_export_layouts vqround_report)
