vqround_test(plan TENSORS SOURCES budget_test.cpp time_estimate_test.cpp LINK vqround_plan)
