#include "model/spec/block_builder.h"

#include <utility>

#include "base/strings.h"

namespace vqround {

BlockBuilder::BlockBuilder(ModelConfig& config, NormSpec norm, int64_t earlier_gguf_blocks)
    : config_(config), norm_(std::move(norm)), earlier_gguf_blocks_(earlier_gguf_blocks) {
  config.blocks.emplace_back();
}

std::string BlockBuilder::full_name(std::string_view module) const {
  return strfmt("{}{}.{}", config_.naming.blocks, config_.block_count() - 1, module);
}

std::string BlockBuilder::gguf_name(std::string_view module) const {
  return strfmt("blk.{}.{}", earlier_gguf_blocks_ + config_.block_count() - 1, module);
}

int64_t BlockBuilder::add_norm(std::string_view module, std::string_view gguf, int64_t size) {
  spec().norms.push_back(named_norm(norm_, full_name(module), gguf_name(gguf), size > 0 ? size : config_.hidden));
  return std::ssize(spec().norms) - 1;
}

OutputRange BlockBuilder::add_reader(std::string_view module, std::string_view gguf, int64_t outputs, bool has_bias) {
  readers_.push_back(add_matrix(module, gguf, outputs, config_.hidden, has_bias));
  spec().matrices.back().fused_set = readers_.front();
  return {readers_.back(), 0, outputs};
}

OutputRange BlockBuilder::add_inner(const OutputRange& source, int64_t norm, std::string_view module,
                                    std::string_view gguf, int64_t outputs) {
  inner_.push_back({source, norm, {add_matrix(module, gguf, outputs, source.size, false)}});
  return {inner_.back().matrices.front(), 0, outputs};
}

BranchSpec& BlockBuilder::add_branch(const MixerSpec& mixer, std::string_view module, std::string_view gguf,
                                     int64_t inputs, bool has_bias) {
  const int64_t writer = add_matrix(module, gguf, config_.hidden, inputs, has_bias);
  spec().branches.push_back({mixer, std::exchange(readers_, {}), writer});
  spec().branches.back().inner = std::exchange(inner_, {});
  return spec().branches.back();
}

int64_t BlockBuilder::add_constant(ConstantSpec constant) {
  spec().constants.push_back(std::move(constant));
  return std::ssize(spec().constants) - 1;
}

int64_t BlockBuilder::add_tensor(std::string_view name, std::vector<int64_t> shape, GgufPlace gguf) {
  const int64_t rows = shape.front();
  gguf.name = gguf_name(gguf.name);
  return add_constant({{full_name(name), std::move(shape), {}, std::move(gguf)}, 0, 0, rows});
}

int64_t BlockBuilder::add_float_reader(std::string_view module, int64_t outputs, GgufPlace gguf) {
  return add_float_matrix(module, outputs, config_.hidden, std::move(gguf));
}

int64_t BlockBuilder::add_float_matrix(std::string_view module, int64_t outputs, int64_t inputs, GgufPlace gguf) {
  gguf.name += ".weight";
  if (gguf.split) gguf.split.second_name = gguf_name(gguf.split.second_name) + ".weight";
  const int64_t index = add_tensor(strfmt("{}.weight", module), {outputs, inputs}, std::move(gguf));
  spec().constants[index].tensor.is_linear = true;
  return index;
}

int64_t BlockBuilder::add_matrix(std::string_view module, std::string_view gguf, int64_t outputs, int64_t inputs,
                                 bool has_bias) {
  const MatrixId id = {config_.block_count() - 1, std::ssize(spec().matrices)};
  spec().matrices.push_back({id, full_name(module), outputs, inputs, has_bias, id.index, {}, {gguf_name(gguf)}});
  return id.index;
}

NormSpec named_norm(NormSpec form, std::string name, std::string gguf, int64_t size) {
  form.name = std::move(name);
  form.size = size;
  form.gguf = {.name = std::move(gguf), .offset = form.gain_offset};
  return form;
}

MatrixSpec outer_matrix(int64_t index, std::string name, std::string gguf, int64_t outputs, int64_t inputs) {
  return {{outside_blocks, index}, std::move(name), outputs, inputs, false, index, {}, {std::move(gguf)}};
}

ModelConfig start_model(const std::string& prefix, int64_t vocabulary, int64_t hidden, int64_t embedding_width) {
  ModelConfig config;
  // Checkpoints that were saved from the bare decoder lack the first part of each name.
  config.naming = {prefix + "layers.", prefix + "layers.", {{"model.", ""}}};
  config.vocabulary = vocabulary;
  config.hidden = config.state_width = hidden;
  config.embedding = outer_matrix(0, prefix + "embed_tokens", "token_embd", vocabulary, embedding_width);
  config.head = outer_matrix(1, "lm_head", "output", vocabulary, embedding_width);
  return config;
}

}  // namespace vqround
