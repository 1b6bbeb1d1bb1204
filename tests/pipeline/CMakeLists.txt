vqround_test(pipeline TENSORS SOURCES budget_test.cpp recipe_test.cpp LINK vqround_pipeline)
