vqround_library(pipeline TENSORS
  SOURCES evaluate.cpp export.cpp generate.cpp publish.cpp quantize.cpp records.cpp report.cpp run.cpp
          stages/cluster.cpp stages/initialize.cpp stages/measure.cpp stages/prepare_model.cpp stages/trace.cpp
          stages/tune.cpp
  LINK vqround_eval vqround_plan vqround_report)
