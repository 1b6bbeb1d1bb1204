#include "model/families/shared/latent_layout.h"

#include <bit>
#include <cmath>
#include <nlohmann/json.hpp>

namespace vqround {
namespace {

std::vector<bool> read_indexed_blocks(const JsonFields& fields, int64_t blocks) {
  const char* key = fields.has("indexer_types") ? "indexer_types" : "index_topk_pattern";
  Json kinds = fields.at(key);
  if (kinds.is_string()) {
    const std::string letters = std::exchange(kinds, Json::array());
    for (const char letter : letters) kinds.push_back(letter == 'F' ? "full" : "shared");
  }
  if (!kinds.is_null() && (!kinds.is_array() || std::ssize(kinds) < blocks)) fields.wrong(key, "a kind for each layer");
  const int64_t period = std::max<int64_t>(fields.size("index_topk_freq", 1, 0), 1);
  const int64_t offset = fields.size("index_skip_topk_offset", 2, 0);
  std::vector<bool> has_indexer(blocks);
  for (int64_t index = 0; index < blocks; ++index)
    has_indexer[index] =
        kinds.is_null() ? std::max<int64_t>(index - offset + 1, 0) % period == 0 : kinds[index] == "full";
  if (!has_indexer.front()) fields.wrong(key, "a pattern that starts with an indexer");
  return has_indexer;
}

IndexerSpec add_indexer(BlockBuilder& block, const LatentShape& shape) {
  const std::string module = "self_attn.indexer.";
  const int64_t size = shape.indexer_size, group_size = shape.selection.group_size;
  IndexerSpec indexer = {
      .heads = shape.indexer_heads,
      .head_size = size,
      .query =
          block.add_float_matrix(module + "wq_b", shape.indexer_heads * size, shape.query_rank, {"indexer.attn_q_b"}),
      .head_weights = block.add_float_reader(module + "weights_proj", shape.indexer_heads, {"indexer.proj"}),
      .keys = {.size = group_size,
               .projection = block.add_float_reader(module + "wk", size, {"indexer.attn_k"}),
               .token_norm = block.add_norm(module + "k_norm", "indexer.k_norm", size)},
      .rope = shape.rotated_size > 0 ? std::optional<int64_t>(0) : std::nullopt};
  block.spec().norms.back().kind = NormKind::layer;
  block.spec().norms.back().epsilon = 1e-6;
  if (group_size == 1) return indexer;
  indexer.keys.gate = block.add_tensor(module + "index_kpool_compress_gate", {size, block.hidden()},
                                       {.name = "indexer_compressor_gate.weight", .is_fp32 = true});
  indexer.keys.place_bias = block.add_tensor(module + "index_kpool_compress_ape", {group_size, size},
                                             {.name = "indexer_compressor_ape.weight", .is_fp32 = true});
  return indexer;
}

}  // namespace

LlamaShape read_outer_shape(const JsonFields& fields, LlamaShape usual) {
  Json json = fields.json();
  json.update({{"head_dim", 2}, {"num_key_value_heads", 1}});
  LlamaShape shape = read_llama_shape(fields.of(json), std::move(usual));
  shape.activation = read_activation(fields, "hidden_act", "silu");
  fields.one_of("mlp_bias", {nullptr, false});
  return shape;
}

LatentShape read_latent_shape(const JsonFields& fields, LatentShape shape) {
  shape.query_rank = fields.is_null("q_lora_rank") ? 0 : fields.size("q_lora_rank", shape.query_rank, 1, 1 << 16);
  shape.rank = fields.size("kv_lora_rank", shape.rank, 1, 1 << 16);
  shape.plain_size = fields.size("qk_nope_head_dim", shape.plain_size, 1, 4096);
  shape.rotated_size = fields.size("qk_rope_head_dim", shape.rotated_size, shape.rotated_size > 0 ? 2 : 0,
                                   shape.rotated_size > 0 ? 4096 : 0);
  if (shape.rotated_size % 2 != 0) fields.wrong("qk_rope_head_dim", "even");
  shape.value_size = fields.size("v_head_dim", shape.value_size, 1, 4096);
  shape.has_biases = fields.flag("attention_bias", false);
  shape.scale = 1 / std::sqrt(shape.plain_size + shape.rotated_size);
  return shape;
}

void read_indexer(const JsonFields& fields, int64_t blocks, int64_t group_size, LatentShape& shape,
                  ModelConfig& config) {
  if (shape.query_rank == 0) fields.wrong("q_lora_rank", "a number, as the indexer reads that latent");
  shape.indexer_heads = fields.size("index_n_heads", 32, 1, 4096);
  shape.indexer_size = fields.size("index_head_dim", 128, std::max<int64_t>(shape.rotated_size, 1), 4096);
  const int64_t tokens = fields.size("index_topk", 2048, 1, 1 << 16);
  if (tokens % group_size != 0) fields.wrong("index_topk", "a multiple of index_kpool");
  shape.selection = {group_size, tokens / group_size};
  shape.has_indexer = read_indexed_blocks(fields, blocks);
  if (std::ranges::count(shape.has_indexer, false) > 0)
    shape.selection.shared = config.add_lane(shape.selection.budget);
}

BranchSpec& add_latent_attention(BlockBuilder& block, const LlamaShape& outer, const LatentShape& shape,
                                 int64_t index) {
  const auto add_latent_norm = [&](const char* module, const char* gguf, int64_t size) {
    const int64_t norm = block.add_norm(module, gguf, size);
    block.spec().norms[norm].epsilon = shape.norm_epsilon;
    return norm;
  };
  const int64_t heads = outer.heads, queries = heads * (shape.plain_size + shape.rotated_size);
  LatentAttentionSpec attention = {heads, shape.plain_size, shape.rotated_size, shape.value_size};
  attention.query = shape.query_rank > 0
                        ? block.add_reader("self_attn.q_a_proj", "attn_q_a", shape.query_rank, shape.has_biases)
                        : block.add_reader("self_attn.q_proj", "attn_q", queries, false);
  const int64_t both = block
                           .add_reader("self_attn.kv_a_proj_with_mqa", "attn_kv_a_mqa", shape.rank + shape.rotated_size,
                                       shape.has_biases)
                           .matrix;
  attention.latent = {both, 0, shape.rank};
  attention.rotated_key = {both, shape.rank, shape.rotated_size};
  if (shape.query_rank > 0) {
    const int64_t norm = add_latent_norm("self_attn.q_a_layernorm", "attn_q_a_norm", shape.query_rank);
    attention.query = block.add_inner(attention.query, norm, "self_attn.q_b_proj", "attn_q_b", queries);
  }
  attention.latent_norm = add_latent_norm("self_attn.kv_a_layernorm", "attn_kv_a_norm", shape.rank);
  // Runtimes multiply the queries by the keys' half of this matrix, and so along its other axis. No one grid suits
  // both.
  attention.expansion = block.add_float_matrix(
      "self_attn.kv_b_proj", heads * (shape.plain_size + shape.value_size), shape.rank,
      {.name = "attn_k_b", .split = {"attn_v_b", shape.plain_size, heads}, .takes_8_bits = true});
  if (shape.rotated_size > 0) attention.rope = 0;
  attention.scale = shape.scale;
  if (shape.indexer_heads > 0) {
    SelectionSpec& selection = attention.selection.emplace(shape.selection);
    const bool is_draft = index == std::ssize(shape.has_indexer);
    if (is_draft) selection.shared.reset();
    if (is_draft || shape.has_indexer[index]) selection.indexer = add_indexer(block, shape);
  }
  BranchSpec& branch =
      block.add_branch(attention, "self_attn.o_proj", "attn_output", heads * shape.value_size, shape.has_biases);
  return with_input_norm(block, branch, "input_layernorm", "attn_norm");
}

void describe_indexer(GgufSpec& gguf, int64_t heads, int64_t head_size, int64_t budget) {
  gguf.set_size("attention.indexer.head_count", heads);
  gguf.set_size("attention.indexer.key_length", head_size);
  gguf.set_size("attention.indexer.top_k", budget);
}

void refuse_unrotatable_indexer(GgufSpec& gguf, int64_t head_size) {
  gguf.refuse_if(head_size < 64 || !std::has_single_bit<uint64_t>(head_size),
                 "needs an index_head_dim that is a power of two from 64 on");
}

void describe_latent_attention(GgufSpec& gguf, const LatentShape& shape) {
  gguf.refuse_if(shape.has_biases, "has no attention_bias for latent attention");
  gguf.set_size("attention.q_lora_rank", shape.query_rank);
  gguf.set_size("attention.kv_lora_rank", shape.rank);
  gguf.set_size("attention.key_length", shape.rank + shape.rotated_size);
  gguf.set_size("attention.value_length", shape.rank);
  gguf.set_size("attention.key_length_mla", shape.plain_size + shape.rotated_size);
  gguf.set_size("attention.value_length_mla", shape.value_size);
  gguf.set_size("rope.dimension_count", shape.rotated_size);
  if (shape.indexer_heads == 0) return;
  describe_indexer(gguf, shape.indexer_heads, shape.indexer_size, shape.selection.budget * shape.selection.group_size);
  if (shape.rotated_size > 0) refuse_unrotatable_indexer(gguf, shape.indexer_size);
  gguf.set("attention.indexer.types", shape.has_indexer);
}

Json latent_config_in(GgufSource& gguf) {
  const JsonFields& keys = gguf.keys();
  Json config = routed_config_in(gguf);
  const int64_t rotated = keys.size("rope.dimension_count", {}, 0),
                query_rank = keys.size("attention.q_lora_rank", 0, 0);
  // Files from before llama.cpp split kv_b_proj have the heads' sizes under the plain keys.
  const std::string ending = keys.has("attention.key_length_mla") ? "_length_mla" : "_length";
  config.update({{"q_lora_rank", query_rank > 0 ? Json(query_rank) : Json()},
                 {"kv_lora_rank", keys.size("attention.kv_lora_rank")},
                 {"qk_rope_head_dim", rotated},
                 {"qk_nope_head_dim", keys.size("attention.key" + ending) - rotated},
                 {"v_head_dim", keys.size("attention.value" + ending)}});
  if (!keys.has("attention.indexer.top_k")) return config;
  config.update({{"index_n_heads", keys.size("attention.indexer.head_count")},
                 {"index_head_dim", keys.size("attention.indexer.key_length")},
                 {"index_topk", keys.size("attention.indexer.top_k")}});
  for (const Json& is_full : keys.at("attention.indexer.types"))
    config["indexer_types"].push_back(is_full == true || is_full == 1 ? "full" : "shared");
  return config;
}

}  // namespace vqround
