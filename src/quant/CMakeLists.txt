vqround_library(quant TENSORS SOURCES grid.cpp hessian.cpp initializer.cpp quantized.cpp solver.cpp LINK vqround_model)
