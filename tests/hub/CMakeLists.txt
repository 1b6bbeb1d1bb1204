vqround_test(hub SOURCES hub_test.cpp model_card_test.cpp LINK vqround_hub)
