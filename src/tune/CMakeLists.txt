vqround_library(tune TENSORS
  SOURCES adam.cpp distillation.cpp schedule.cpp teacher.cpp trainer.cpp tune.cpp
  LINK vqround_rounding)
