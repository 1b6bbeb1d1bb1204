vqround_library(pipeline TENSORS
  SOURCES card_parts.cpp codebooks.cpp doctor.cpp evaluate.cpp evaluate_tasks.cpp export.cpp finished.cpp generate.cpp judged_models.cpp
          ladder.cpp ladder_card.cpp ladder_folder.cpp model_card.cpp output.cpp publish.cpp
          quantize.cpp records.cpp report.cpp work_directory.cpp
  LINK vqround_plan)
set_source_files_properties(records.cpp PROPERTIES COMPILE_DEFINITIONS VQROUND_VERSION="${PROJECT_VERSION}")
