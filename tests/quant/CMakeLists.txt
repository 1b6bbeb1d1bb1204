vqround_test(quant TENSORS SOURCES allocation_test.cpp experts_test.cpp grid_test.cpp grid_types_test.cpp initializer_test.cpp
  output_hessians_test.cpp row_solver_test.cpp solver_test.cpp LINK vqround_quant)
