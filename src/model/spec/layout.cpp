#include "model/spec/layout.h"

#include <algorithm>
#include <numeric>
#include <set>

namespace vqround {
namespace {

/// The tensor with `suffix` of a matrix or a norm.
template <class Module>
TensorSpec module_tensor(const Module& module, const std::string& suffix, std::vector<int64_t> shape) {
  TensorSpec tensor = {module.name + suffix, std::move(shape), module.storage, module.gguf};
  if (!tensor.storage.name.empty()) tensor.storage.name += suffix;
  tensor.gguf.name += suffix;
  return tensor;
}

TensorSpec linear_weight(const MatrixSpec& matrix) {
  TensorSpec tensor = weight_tensor(matrix);
  tensor.is_linear = true;
  return tensor;
}

}  // namespace

std::vector<MatrixSpec> all_matrices(const ModelConfig& config) {
  std::vector<MatrixSpec> matrices;
  for (const BlockSpec& block : config.blocks) std::ranges::copy(block.matrices, std::back_inserter(matrices));
  return matrices;
}

std::vector<MatrixSpec> token_embeddings(const ModelConfig& config) {
  std::vector<MatrixSpec> embeddings = {config.embedding, config.head};
  embeddings[0].id = embedding_id;
  embeddings[1].id = head_id;
  if (config.tied) embeddings.pop_back();
  return embeddings;
}

std::vector<MatrixSpec> all_embeddings(const ModelConfig& config) {
  std::vector<MatrixSpec> embeddings = token_embeddings(config);
  if (config.per_layer_embedding) embeddings.push_back(*config.per_layer_embedding);
  return embeddings;
}

TensorSpec weight_tensor(const MatrixSpec& matrix) {
  return module_tensor(matrix, ".weight", {matrix.outputs, matrix.inputs});
}

TensorSpec bias_tensor(const MatrixSpec& matrix) {
  TensorSpec tensor = module_tensor(matrix, ".bias", {matrix.outputs});
  if (matrix.expert()) tensor.storage.stack.name += "_bias";
  return tensor;
}

std::vector<TensorSpec> float_tensors(const ModelConfig& config) {
  std::vector<TensorSpec> tensors;
  std::set<std::string> names;  // Several blocks may use one tensor.
  const auto add = [&](TensorSpec tensor) {
    if (names.insert(tensor.name).second) tensors.push_back(std::move(tensor));
  };
  const auto add_norm = [&](const NormSpec& norm) {
    if (norm.has_weights) add(module_tensor(norm, ".weight", {norm.size}));
    if (norm.has_weights && norm.kind == NormKind::layer) add(module_tensor(norm, ".bias", {norm.size}));
  };
  add(weight_tensor(config.embedding));
  if (config.position_table) add(weight_tensor(*config.position_table));
  if (config.project_in) add(linear_weight(*config.project_in));
  if (config.project_out) add(linear_weight(*config.project_out));
  for (const BlockSpec& block : config.blocks) {
    for (const int64_t norm : block.stream_norms()) add_norm(block.norms[norm]);
    for (const NormSpec& norm : block.norms) add_norm(norm);
    for (const MatrixSpec& matrix : block.matrices) {
      if (matrix.has_bias) add(bias_tensor(matrix));
    }
    if (block.find<NgramSpec>() != nullptr) add(weight_tensor(*config.per_layer_embedding));
    for (int64_t index = 0; index < std::ssize(block.constants); ++index) {
      const TokenGateSpec* gate = block.token_gate();
      if (gate != nullptr && gate->projection == index) add(weight_tensor(*config.per_layer_embedding));
      add(block.constants[index].tensor);
    }
  }
  if (config.final_norm) add_norm(*config.final_norm);
  if (!config.tied) add(linear_weight(config.head));
  return tensors;
}

std::vector<TensorSpec> all_tensors(const ModelConfig& config) {
  std::vector<TensorSpec> tensors = float_tensors(config);
  for (const MatrixSpec& matrix : all_matrices(config)) tensors.push_back(weight_tensor(matrix));
  return tensors;
}

bool lies_in_decoder(const ModelConfig& config, const std::string& stored_name) {
  return std::ranges::any_of(config.naming.spellings(config.naming.stored_blocks),
                             [&](const std::string& prefix) { return stored_name.starts_with(prefix); });
}

bool is_task_head(const std::string& stored_name) {
  const std::string module = stored_name.substr(0, stored_name.find('.'));
  return module == "score" || module == "classifier" || module == "qa_outputs" ||
         (module.ends_with("_head") && module != "lm_head");
}

bool is_draft_tensor(const ModelConfig& config, const std::string& stored_name) {
  std::vector<std::string> prefixes =
      config.naming.spellings(config.naming.stored_blocks + std::to_string(config.block_count()) + ".");
  prefixes.insert(prefixes.end(), {"mtp.", "model.mtp."});
  return std::ranges::any_of(prefixes, [&](const std::string& prefix) { return stored_name.starts_with(prefix); });
}

bool has_experts(const ModelConfig& config) {
  return std::ranges::any_of(config.blocks, [](const BlockSpec& block) { return block.experts() != nullptr; });
}

bool has_recurrence(const ModelConfig& config) {
  return std::ranges::any_of(config.blocks, [](const BlockSpec& block) {
    return std::ranges::any_of(block.branches,
                               [](const BranchSpec& branch) { return traits_of(branch.mixer).is_recurrent; });
  });
}

bool gguf_moves_columns(const ModelConfig& config) {
  const auto is_moved = [](const MatrixSpec& matrix) { return static_cast<bool>(matrix.gguf.tiled_columns); };
  return std::ranges::any_of(config.blocks,
                             [&](const BlockSpec& block) { return std::ranges::any_of(block.matrices, is_moved); });
}

std::vector<int64_t> gguf_shape(const TensorSpec& tensor) {
  std::vector<int64_t> shape = tensor.shape;
  shape.front() -= tensor.gguf.skipped_rows;
  if (tensor.gguf.is_squeezed) shape.erase(std::remove(shape.begin(), shape.end() - 1, 1), shape.end() - 1);
  return shape;
}

std::array<std::vector<int64_t>, 2> split_shapes(const TensorSpec& tensor) {
  const GgufSplit& split = tensor.gguf.split;
  const int64_t rows = tensor.shape[0], columns = tensor.shape[1];
  if (split.heads == 0) return {{{split.rows, columns}, {rows - split.rows, columns}}};
  return {{{split.heads, columns, split.rows}, {split.heads, rows / split.heads - split.rows, columns}}};
}

int64_t parameter_count(const ModelConfig& config) {
  int64_t count = 0;
  for (const BlockSpec& block : config.blocks) {
    count += block.weights();
    // No gradient trains these, so transformers has them as buffers.
    for (const BranchSpec& branch : block.branches) {
      const ExpertsSpec* experts = branch.experts();
      if (branch.multiplier) --count;
      if (experts != nullptr && experts->routing.choice_bias) count -= std::ssize(experts->routed);
    }
  }
  for (const TensorSpec& tensor : float_tensors(config)) {
    if (tensor.integers_below == 0)
      count += std::reduce(tensor.shape.begin(), tensor.shape.end(), int64_t{1}, std::multiplies<>());
  }
  return count;
}

int64_t widest_writer(const ModelConfig& config) {
  int64_t most = 0;
  for (const BlockSpec& block : config.blocks) {
    for (const BranchSpec& branch : block.branches) {
      for (const int64_t writer : branch.all_writers()) most = std::max(most, block.matrices[writer].inputs);
    }
  }
  return most;
}

}  // namespace vqround
