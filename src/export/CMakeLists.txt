vqround_library(export_layouts
  SOURCES bit_packing.cpp quantization_config.cpp runtimes.cpp scheme.cpp
          gguf/blocks.cpp gguf/tokenizer.cpp
  LINK vqround_model_specs vqround_hub vqround_tokenizer)

vqround_library(export TENSORS
  SOURCES conversion.cpp folder.cpp formats.cpp parts.cpp gguf/model.cpp
  LINK vqround_export_layouts vqround_quant)
