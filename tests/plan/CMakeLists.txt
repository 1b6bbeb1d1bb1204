vqround_test(plan TENSORS SOURCES budget_test.cpp LINK vqround_plan)
