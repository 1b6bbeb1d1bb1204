#pragma once

#include "model/config.h"

namespace vqround {

/// OPT's table of learned positions starts with this many unused rows.
constexpr int64_t unused_positions = 2;

constexpr std::string_view head_module = "lm_head";

/// A projection that is quantized.
struct MatrixSpec {
  MatrixId id;
  std::string name;  ///< The module's full name, without ".weight".
  int64_t outputs = 0;
  int64_t inputs = 0;
  bool has_bias = false;
};

/// The projections of one block, or of all, in the order in which they run.
std::vector<MatrixSpec> block_layers(const ModelConfig& config, int64_t block);
std::vector<MatrixSpec> all_matrices(const ModelConfig& config);

/// The full name of a module of the decoder, or of one of its blocks.
std::string module_name(const ModelConfig& config, std::string_view module);
std::string module_name(const ModelConfig& config, int64_t block, std::string_view module);
std::string layer_name(const ModelConfig& config, MatrixId id);

struct TensorShape {
  std::string name;
  std::vector<int64_t> shape;
};

/// Every tensor of the model that stays float: all but the weights of all_matrices(). A tied head is not among them.
std::vector<TensorShape> float_tensors(const ModelConfig& config);

}  // namespace vqround
