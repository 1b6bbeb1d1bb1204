include(Families)

vqround_library(model_specs
  SOURCES spec/block_builder.cpp spec/family.cpp spec/gguf_spec.cpp spec/layout.cpp spec/mixer_spec.cpp spec/rope.cpp
          spec/spec.cpp families/shared/deepseek_layout.cpp families/shared/delta_layout.cpp
          families/shared/draft_layout.cpp families/shared/expert_layout.cpp families/shared/gemma_layout.cpp
          families/shared/latent_layout.cpp families/shared/llama_layout.cpp families/shared/sinkhorn_layout.cpp
          ${family_sources} gguf/model.cpp gguf/source.cpp load/adapter.cpp load/adapter_layouts.cpp
          load/adapter_targets.cpp load/checkpoint.cpp load/encoded.cpp load/mlx.cpp load/stored_weights.cpp
          load/views.cpp load/wrappers.cpp
  LINK vqround_tokenizer)
# Nothing here is hot.
target_compile_options(vqround_model_specs PRIVATE -O0)

vqround_library(model TENSORS
  SOURCES nn/attend.cpp nn/attention.cpp nn/backward.cpp nn/block.cpp nn/decoder.cpp nn/delta_net.cpp nn/delta_rule.cpp
          nn/experts.cpp nn/floats.cpp nn/gates.cpp nn/head.cpp nn/head_tiling.cpp nn/linear.cpp nn/ngrams.cpp nn/pass.cpp
          nn/recurrence.cpp nn/sampling.cpp nn/selection.cpp nn/stacks.cpp nn/state_space.cpp nn/streams.cpp
          gguf/decoder.cpp gguf/places.cpp load/decoding.cpp load/merging.cpp load/tensors.cpp
  LINK vqround_kernels vqround_model_specs)
