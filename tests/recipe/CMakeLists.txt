vqround_test(recipe SOURCES recipe_test.cpp LINK vqround_recipe)
