#pragma once

#include "model/spec/config.h"

namespace vqround {

/// Writes the spec of a model's next block, one branch after another: first a branch's readers, and then the branch.
/// Each module is given by its name within the block, and by llama.cpp's name for it.
class BlockBuilder {
 public:
  /// Adds an empty block to `config`, which gets no other while this is in use. Its norms will be like `norm`.
  BlockBuilder(ModelConfig& config, NormSpec norm, int64_t earlier_gguf_blocks = 0);

  BlockSpec& spec() { return config_.blocks.back(); }
  std::string full_name(std::string_view module) const;
  std::string gguf_name(std::string_view module) const;

  /// Returns the norm's index. It is as wide as the stream, unless a `size` is given.
  int64_t add_norm(std::string_view module, std::string_view gguf, int64_t size = 0);

  /// Adds a matrix that reads the next branch's input, and returns all its outputs. Runtimes fuse those of a branch.
  OutputRange add_reader(std::string_view module, std::string_view gguf, int64_t outputs, bool has_bias);

  /// Adds a matrix that reads `source` after the norm `norm`, and returns all its outputs.
  OutputRange add_inner(const OutputRange& source, int64_t norm, std::string_view module, std::string_view gguf,
                        int64_t outputs);

  /// Adds a branch of the readers so far, `mixer`, and a writer that is called `module`. It has no norm yet.
  BranchSpec& add_branch(const MixerSpec& mixer, std::string_view module, std::string_view gguf, int64_t inputs,
                         bool has_bias);

  int64_t add_constant(ConstantSpec constant);
  /// Adds all of a tensor as a constant. Here the names are those of tensors, and not of modules.
  int64_t add_tensor(std::string_view name, std::vector<int64_t> shape, GgufPlace gguf);
  /// Adds the weight of a module that reads the stream and stays float, as a constant.
  int64_t add_float_reader(std::string_view module, int64_t outputs, GgufPlace gguf);
  /// The same for a module with any number of `inputs`.
  int64_t add_float_matrix(std::string_view module, int64_t outputs, int64_t inputs, GgufPlace gguf);

  /// Adds a matrix that belongs to no branch yet, and returns its index.
  int64_t add_matrix(std::string_view module, std::string_view gguf, int64_t outputs, int64_t inputs, bool has_bias);

  int64_t hidden() const { return config_.hidden; }
  int64_t streams() const { return config_.streams; }

 private:
  ModelConfig& config_;
  NormSpec norm_;
  int64_t earlier_gguf_blocks_;  ///< Those of another model in the same file, as a draft head has before it.
  std::vector<int64_t> readers_;
  std::vector<InnerGroup> inner_;
};

/// A norm like `form` that is called `name`.
NormSpec named_norm(NormSpec form, std::string name, std::string gguf, int64_t size);

/// A matrix that lies outside the blocks, and is the model's `index`-th such.
MatrixSpec outer_matrix(int64_t index, std::string name, std::string gguf, int64_t outputs, int64_t inputs);

/// A model with an embedding of `embedding_width` and a head, whose modules' names start with `prefix`.
ModelConfig start_model(const std::string& prefix, int64_t vocabulary, int64_t hidden, int64_t embedding_width);

}  // namespace vqround
