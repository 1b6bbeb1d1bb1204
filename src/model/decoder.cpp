#include "model/decoder.h"

#include <ATen/ops/embedding.h>

#include "base/strings.h"
#include "files/pages.h"
#include "kernels/transfer.h"
#include "model/stored.h"

namespace vqround {
namespace {

/// Undefined if the model has no such tensor.
using TensorLookup = std::function<Tensor(const std::string&)>;

Tensor in_float(const Tensor& tensor) { return tensor.defined() ? tensor.to(at::kFloat) : tensor; }

Norm load_norm(const ModelConfig& config, const TensorLookup& find, const std::string& module) {
  return {config.norm, config.norm_epsilon, in_float(find(module + ".weight")), in_float(find(module + ".bias")), {}};
}

}  // namespace

Pass Decoder::pass(int64_t start, int64_t tokens, Device where, ScalarType precision) const {
  Pass shared = pass_at(at::arange(start, start + tokens, at::kLong), where);
  shared.start = start;
  shared.precision = precision;
  return shared;
}

Pass Decoder::pass_at(const Tensor& token_positions, Device where) const {
  Pass shared;
  shared.positions = upload(token_positions, where);
  if (!config->rope) return shared;
  std::vector<double> frequencies = rope_frequencies(*config->rope, config->head_size);
  // In fp32, as transformers has them and as the models were trained.
  const Tensor rates = at::from_blob(frequencies.data(), {std::ssize(frequencies)}, at::kDouble).to(at::kFloat);
  const Tensor angles = upload(token_positions.to(at::kFloat).outer(rates), where);
  shared.cos = angles.cos();
  shared.sin = angles.sin();
  return shared;
}

Tensor Decoder::embed(const Tensor& tokens, const Pass& pass) const {
  Tensor stream = at::embedding(embedding, upload(tokens, device())).to(at::kFloat);
  if (project_in.weight) stream = project_in(stream, at::kFloat);
  if (!positions.defined()) return stream;
  return stream + at::embedding(positions, upload(pass.positions, device()) + unused_positions).to(at::kFloat);
}

void Decoder::visit_blocks(Direction direction, const std::function<void(const Block&)>& visit) const {
  const auto fetch = [&](int64_t turn) {
    const Block& block = blocks[direction == Direction::forward ? turn : config->blocks - 1 - turn];
    return block.index < resident_blocks ? block : block.to(device());
  };
  for_each_fetched(config->blocks, device(), fetch, [&](int64_t, const Block& block) {
    visit(block);
    if (block.index >= resident_blocks) release_pages();
  });
}

Tensor Decoder::finish(const Tensor& stream) const {
  const Tensor normal = config->final_norm ? final_norm(stream) : stream;
  return project_out.weight ? project_out(normal, at::kFloat) : normal;
}

Tensor Decoder::hidden(const Tensor& tokens, const Pass& pass, std::vector<KvCache>* caches) const {
  Tensor stream = embed(tokens, pass);
  visit_blocks(Direction::forward, [&](const Block& block) {
    stream = block.forward(stream, pass, caches != nullptr ? &(*caches)[block.index] : nullptr);
  });
  return finish(stream);
}

Decoder Decoder::to(Device target, int64_t resident) const {
  Decoder copy = *this;
  copy.resident_blocks = resident;
  copy.embedding = upload(embedding, target);
  copy.positions = upload(positions, target);
  copy.project_in = project_in.to(target);
  copy.project_out = project_out.to(target);
  for (Block& block : copy.blocks) {
    if (block.index < resident) block = block.to(target);
    if (!target.is_cpu()) release_pages();
  }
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
    for (const MatrixSpec& layer : block_layers(config, index)) {
      block[layer.id.role] = {
          linears ? linears(layer) : float_linear(as_tensor(checkpoint.tensors.at(layer.name + ".weight"))),
          in_float(find(layer.name + ".bias"))};
    }
  }
  decoder.final_norm = load_norm(config, find, module_name(config, config.names.final_norm));
  decoder.head = float_linear(config.tied ? decoder.embedding : find(strfmt("{}.weight", head_module)));
  return decoder;
}

}  // namespace vqround
