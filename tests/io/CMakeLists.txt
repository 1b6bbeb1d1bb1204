vqround_test(io
  SOURCES atomic_test.cpp file_test.cpp hub_test.cpp json_test.cpp safetensors_test.cpp text_file_test.cpp
          torch_file_test.cpp
  LINK vqround_io)
