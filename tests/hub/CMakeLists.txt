vqround_test(hub SOURCES hub_test.cpp LINK vqround_hub)
