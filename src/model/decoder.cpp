#include "model/decoder.h"

#include <ATen/ops/embedding.h>

#include <cmath>

#include "base/errors.h"
#include "base/progress.h"
#include "model/stored.h"

namespace vqround {
namespace {

/// Undefined if the model has no such tensor.
using TensorLookup = std::function<Tensor(const std::string&)>;

Tensor in_float(const Tensor& tensor) { return tensor.defined() ? tensor.to(at::kFloat) : tensor; }

Norm load_norm(const ModelConfig& config, const TensorLookup& find, const std::string& module) {
  return {config.norm, config.norm_epsilon, in_float(find(module + ".weight")), in_float(find(module + ".bias"))};
}

}  // namespace

Pass Decoder::pass(int64_t start, int64_t tokens, Device where, ScalarType precision) const {
  if (!config->rope) return {start, {}, {}, precision};
  std::vector<double> frequencies = rope_frequencies(*config->rope, config->head_size);
  // In fp32, as transformers has them and as the models were trained.
  const Tensor rates = at::from_blob(frequencies.data(), {std::ssize(frequencies)}, at::kDouble).to(at::kFloat);
  const Tensor angles = at::arange(start, start + tokens, at::kFloat).outer(rates).to(where);
  return {start, angles.cos(), angles.sin(), precision};
}

Tensor Decoder::embed(const Tensor& tokens, int64_t start) const {
  Tensor stream = at::embedding(embedding, tokens.to(device())).to(at::kFloat);
  if (project_in.weight) stream = project_in(stream, at::kFloat);
  if (positions.defined())
    stream = stream + positions.narrow(0, start + unused_positions, tokens.size(1)).to(at::kFloat);
  return stream;
}

Tensor Decoder::finish(const Tensor& stream) const {
  const Tensor normal = config->final_norm ? final_norm(stream) : stream;
  return project_out.weight ? project_out(normal, at::kFloat) : normal;
}

Tensor Decoder::hidden(const Tensor& tokens, ScalarType precision, int64_t start, std::vector<KvCache>* caches) const {
  const Pass shared = pass(start, tokens.size(1), device(), precision);
  Tensor stream = embed(tokens, start);
  for (const Block& block : blocks) {
    stream = block.forward(stream, shared, caches != nullptr ? &(*caches)[block.index] : nullptr);
  }
  return finish(stream);
}

Decoder Decoder::to(Device target) const {
  Decoder copy = *this;
  copy.embedding = embedding.to(target);
  if (positions.defined()) copy.positions = positions.to(target);
  copy.project_in = project_in.to(target);
  copy.project_out = project_out.to(target);
  for (Block& block : copy.blocks) block = block.to(target);
  copy.final_norm = final_norm.to(target);
  copy.head = config->tied ? float_linear(copy.embedding) : head->to(target);
  return copy;
}

Decoder load_decoder(const Checkpoint& checkpoint, const LinearSource& linears) {
  const ModelConfig& config = checkpoint.config;
  std::map<std::string, Tensor> tensors;
  for (const TensorShape& tensor : float_tensors(config))
    tensors[tensor.name] = as_tensor(checkpoint.tensors.at(tensor.name));
  const TensorLookup find = [&](const std::string& name) { return tensors[name]; };
  const auto weight_of = [&](std::string_view module) { return find(module_name(config, module) + ".weight"); };

  Decoder decoder;
  decoder.config = std::make_shared<const ModelConfig>(config);
  decoder.embedding = weight_of(config.names.embedding);
  decoder.positions = weight_of("embed_positions");
  if (config.embedding != config.hidden) {
    decoder.project_in.weight = float_linear(weight_of("project_in"));
    decoder.project_out.weight = float_linear(weight_of("project_out"));
  }
  for (int64_t index = 0; index < config.blocks; ++index) {
    const auto norm = [&](std::string_view module) {
      return load_norm(config, find, module_name(config, index, module));
    };
    Block& block = decoder.blocks.emplace_back();
    block.config = decoder.config;
    block.index = index;
    block.attention_norm = norm(config.names.attention_norm);
    block.mlp_norm = norm(config.names.mlp_norm);
    block.query_norm = norm("self_attn.q_norm");
    block.key_norm = norm("self_attn.k_norm");
    for (const LayerShape& layer : block_layers(config, index)) {
      block[layer.id.role] = {
          linears ? linears(layer) : float_linear(as_tensor(checkpoint.tensors.at(layer.name + ".weight"))),
          in_float(find(layer.name + ".bias"))};
    }
  }
  decoder.final_norm = load_norm(config, find, module_name(config, config.names.final_norm));
  decoder.head = float_linear(config.tied ? decoder.embedding : find(strfmt("{}.weight", head_module)));
  return decoder;
}

void check_finite(const Checkpoint& checkpoint) {
  std::vector<std::string> names;
  for (const TensorShape& tensor : float_tensors(checkpoint.config)) names.push_back(tensor.name);
  for (const LayerShape& layer : all_layers(checkpoint.config)) names.push_back(layer.name + ".weight");
  Progress progress("check weights", std::ssize(names));
  for (const std::string& name : names) {
    const StoredTensor& stored = checkpoint.tensors.at(name);
    const auto [least, most] = as_tensor(stored).aminmax();  // Both are NaN if any value is.
    if (!std::isfinite(least.item<float>()) || !std::isfinite(most.item<float>())) {
      refuse("{}: tensor {} holds NaN or infinity: fetch or save the model again", quote(stored.file), quote(name));
    }
    progress.advance();
  }
}

}  // namespace vqround
