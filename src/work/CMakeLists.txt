vqround_library(work TENSORS SOURCES room.cpp shelf.cpp streams.cpp sweep.cpp LINK vqround_model vqround_team)
