vqround_test(model TENSORS SOURCES config_test.cpp decoder_test.cpp delta_rule_test.cpp LINK vqround_model)
