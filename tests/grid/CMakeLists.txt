vqround_test(grid TENSORS SOURCES grid_test.cpp grid_types_test.cpp lattice_test.cpp stored_forms_test.cpp LINK vqround_mix)
