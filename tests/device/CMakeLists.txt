vqround_test(device TENSORS
  SOURCES kernels_test.cpp memory_test.cpp on_device.cpp run_test.cpp stand_in.cpp stand_in_attention.cpp start_test.cpp
  LINK vqround_pipeline)
