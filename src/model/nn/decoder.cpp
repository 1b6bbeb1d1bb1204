#include "model/nn/decoder.h"

#include <ATen/ops/constant_pad_nd.h>
#include <ATen/ops/embedding.h>

#include "base/errors.h"
#include "device/transfer.h"
#include "files/pages.h"
#include "model/load/merging.h"
#include "model/load/tensors.h"
#include "model/nn/head_tiling.h"
#include "model/nn/streams.h"

namespace vqround {
namespace {

Tensor mapped_tensor(const Checkpoint& checkpoint, const std::string& name) {
  return as_tensor(checkpoint.tensors.at(name));
}

Norm load_norm(const Checkpoint& checkpoint, const NormSpec& spec) {
  const auto part = [&](const char* suffix) { return mapped_tensor(checkpoint, spec.name + suffix).to(at::kFloat); };
  Norm norm = {spec, {}, {}, {}};
  if (spec.has_weights) norm.gain = part(".weight") + spec.gain_offset;
  if (spec.has_weights && spec.kind == NormKind::layer) norm.bias = part(".bias");
  if (!spec.has_weights && spec.kind == NormKind::rms) norm.gain = at::ones({spec.size});
  return norm;
}

Tensor checked_integers(const Tensor& stored, const TensorSpec& tensor) {
  Tensor values = stored.to(at::kLong);
  if (values.min().item<int64_t>() < 0 || values.max().item<int64_t>() >= tensor.integers_below) {
    refuse("tensor {} must hold integers from 0 to {}: fetch or save the model again", quote(tensor.name),
           tensor.integers_below - 1);
  }
  return values;
}

Block load_block(const Checkpoint& checkpoint, std::shared_ptr<const ModelConfig> config, int64_t index,
                 const LinearSource& linears) {
  Block block = {std::move(config), index, {}, {}, {}};
  for (const MatrixSpec& matrix : block.spec().matrices) {
    block.matrices.push_back({linears(matrix), matrix.has_bias
                                                   ? mapped_tensor(checkpoint, matrix.name + ".bias").to(at::kFloat)
                                                   : Tensor()});
  }
  for (const NormSpec& norm : block.spec().norms) block.norms.push_back(load_norm(checkpoint, norm));
  for (const auto& [tensor, dim, first, count] : block.spec().constants) {
    const Tensor values = mapped_tensor(checkpoint, tensor.name).narrow(dim, first, count);
    block.constants.push_back(tensor.integers_below > 0 ? checked_integers(values, tensor) : values);
  }
  return block;
}

}  // namespace

void Decoder::set_per_layer_embedding(const Linear& whole) {
  for (Block& block : blocks) {
    // A table of n-grams is far too large for a GPU, so it stays on the host.
    if (block.spec().find<NgramSpec>() != nullptr) block.embedding = whole.Linear::columns(0, whole.inputs());
    if (const TokenGateSpec* gate = block.spec().token_gate())
      block.embedding = whole.columns(gate->first_column, gate->gate.size);
  }
}

Pass Decoder::pass(int64_t start, int64_t tokens, Device where, ScalarType precision) const {
  Pass shared = pass_at(*config, at::arange(start, start + tokens, at::kLong), where);
  shared.start = start;
  shared.precision = precision;
  return shared;
}

Tensor Decoder::embed(const TokenBatch& batch, const Pass& pass) const {
  const Tensor tokens = upload(batch.tokens, device());
  Tensor stream = embedding->lookup(tokens);
  if (config->embedding_scale != 1) stream = stream * config->embedding_scale;
  if (project_in.weight) stream = project_in(stream, at::kFloat);
  if (positions.defined()) {
    const Tensor places = upload(batch.positions.defined() ? batch.positions : pass.positions, device());
    stream = stream + at::embedding(positions, places + config->unused_positions).to(at::kFloat);
  }
  // The input of a draft head has all its streams already.
  const int64_t copies = config->streams_width() / stream.size(2);
  Tensor state = copies > 1 ? stream.repeat({1, 1, copies}) : stream;
  if (config->state_width == state.size(2)) return state;

  state = at::constant_pad_nd(state, {0, config->state_width - state.size(2)});
  if (!config->token_lane) return state;
  // fp32 holds every id exactly, as a vocabulary has at most 2^24 tokens.
  const Tensor ids = tokens.unsqueeze(2).to(at::kFloat);
  return with_lane(state, *config->token_lane, config->token_lane->size > 1 ? at::cat({stream, ids}, 2) : ids);
}

void Decoder::visit_blocks(Direction direction, const std::function<void(const Block&)>& visit) const {
  const int64_t count = config->block_count();
  const auto fetch = [&](int64_t turn) {
    const Block& block = blocks[direction == Direction::forward ? turn : count - 1 - turn];
    return block.index < resident_blocks ? block : block.to(device());
  };
  for_each_fetched(count, device(), fetch, [&](int64_t, const Block& block) {
    visit(block);
    if (block.index >= resident_blocks) release_pages();
  });
}

Tensor Decoder::finish(const Tensor& state) const {
  Tensor normal = lane_of(state, residual_lane(*config));
  if (config->final_join) normal = read_streams(final_join, *config->final_join, normal);
  if (config->final_norm) normal = final_norm(normal);
  if (config->final_scale != 1) normal = normal * config->final_scale;
  return project_out.weight ? project_out(normal, at::kFloat) : normal;
}

Tensor Decoder::hidden(const TokenBatch& batch, const Pass& pass) const {
  Tensor state = embed(batch, pass);
  visit_blocks(Direction::forward, [&](const Block& block) { state = block.forward(state, pass); });
  return finish(state);
}

Decoder Decoder::to(Device target, int64_t resident) const {
  Decoder copy = *this;
  copy.resident_blocks = resident;
  copy.place = target;
  copy.embedding = embedding->to(target);
  copy.positions = upload(positions, target);
  copy.project_in = project_in.to(target);
  copy.project_out = project_out.to(target);
  for (Block& block : copy.blocks) {
    if (block.index < resident) block = block.to(target);
    if (!target.is_cpu()) release_pages();
  }
  if (config->final_join) copy.final_join = final_join.to(target);
  copy.final_norm = final_norm.to(target);
  copy.head.weight = head.weight == embedding ? copy.embedding : head.weight->to(target);
  return copy;
}

Decoder load_decoder(const Checkpoint& checkpoint, const LinearSource& linears, const LinearSource& embeddings) {
  const ModelConfig& config = checkpoint.config;
  const auto weight_of = [&](const MatrixSpec& matrix) { return mapped_tensor(checkpoint, matrix.name + ".weight"); };
  const LinearSource as_stored = [&](const MatrixSpec& matrix) {
    return with_tiled_columns(merged_linear(checkpoint, matrix.name + ".weight"),
                              config.has_gguf_columns ? matrix.gguf.tiled_columns : HeadTiling());
  };
  const LinearSource& table = embeddings ? embeddings : as_stored;

  Decoder decoder;
  decoder.config = std::make_shared<const ModelConfig>(config);
  decoder.embedding = table(config.embedding);
  if (config.position_table) decoder.positions = weight_of(*config.position_table);
  if (config.project_in) decoder.project_in.weight = as_stored(*config.project_in);
  if (config.project_out) decoder.project_out.weight = as_stored(*config.project_out);
  for (int64_t index = 0; index < config.block_count(); ++index) {
    decoder.blocks.push_back(load_block(checkpoint, decoder.config, index, linears ? linears : as_stored));
  }
  if (config.per_layer_embedding) decoder.set_per_layer_embedding(*table(*config.per_layer_embedding));
  if (config.final_join) {
    const Block& last = decoder.blocks.back();
    decoder.final_join = {last.config, last.index, {}, last.norms, last.constants};
  }
  if (config.final_norm) decoder.final_norm = load_norm(checkpoint, *config.final_norm);
  decoder.head = {config.tied ? decoder.embedding : table(config.head), config.logit_cap};
  return decoder;
}

}  // namespace vqround
