vqround_library(export_layouts
  SOURCES bit_packing.cpp format_traits.cpp quantization_config.cpp runtimes.cpp scheme.cpp source.cpp
          gguf/block_layouts.cpp gguf/block_types.cpp gguf/files.cpp gguf/identity.cpp gguf/tokenizer.cpp
          gguf/carried.cpp gguf/lattice_layouts.cpp gguf/sampling.cpp mlx/layout.cpp
  LINK vqround_grid_types vqround_model_specs vqround_hub vqround_tokenizer)

vqround_library(export TENSORS
  SOURCES conversion.cpp folder.cpp stacks.cpp formats.cpp nvfp4.cpp parts.cpp gguf/blocks.cpp gguf/floats.cpp gguf/model.cpp
          gguf/projector.cpp gguf/towers.cpp mlx/decoder.cpp mlx/folder.cpp
  LINK vqround_export_layouts vqround_grid)
