// DeepSeek V4: several streams, compressed attention, and first blocks that route each token by its id.
// Its tensors go by their published names, which transformers changes as it loads them.

#include <nlohmann/json.hpp>

#include "base/strings.h"
#include "model/families/shared/draft_layout.h"
#include "model/families/shared/latent_layout.h"
#include "model/families/shared/sinkhorn_layout.h"

namespace vqround {
namespace {

constexpr const char *sparse_kind = "compressed_sparse_attention", *heavy_kind = "heavily_compressed_attention";
/// The group sizes that llama.cpp knows, and by which the published config tells the kinds of block apart.
constexpr int64_t usual_sparse_size = 4, usual_heavy_size = 128;

struct Deepseek4Shape {
  LlamaShape outer;
  RoutedShape routed;
  int64_t head_size = 0, query_rank = 0, window = 0, parts = 0, part_rank = 0;
  int64_t sparse_size = 0, heavy_size = 0;
  int64_t indexer_heads = 0, indexer_size = 0, budget = 0;
  std::vector<int32_t> kinds = {};  ///< Each block's usual group size, which is 0 if it has only its window.
  std::vector<bool> routes_by_token = {};
};

std::vector<int32_t> read_attention_kinds(const JsonFields& fields, int64_t blocks) {
  const char* key = fields.has("layer_types") ? "layer_types" : "compress_ratios";
  const Json& listed = fields.at(key);
  if (!listed.is_null() && (!listed.is_array() || std::ssize(listed) < blocks))
    fields.wrong(key, "a kind for each layer");
  std::vector<int32_t> kinds(blocks);
  for (int64_t index = 0; index < blocks; ++index) {
    const Json kind = !listed.is_null() ? listed[index] : Json(index >= 2 && index % 2 == 1 ? sparse_kind : heavy_kind);
    if (kind == sparse_kind || kind == usual_sparse_size) kinds[index] = usual_sparse_size;
    if (kind == heavy_kind || kind == usual_heavy_size) kinds[index] = usual_heavy_size;
    if (kinds[index] == 0 && kind != "sliding_attention" && kind != 0)
      fields.wrong(key, "a list of sliding, compressed sparse and heavily compressed attention");
  }
  return kinds;
}

Deepseek4Shape read_deepseek4_shape(const JsonFields& fields) {
  Deepseek4Shape shape = {read_outer_shape(fields, {.intermediate = 1, .positions = 1 << 20}), {}};
  const int64_t blocks = shape.outer.blocks;
  shape.routed = read_routed_shape(fields, {{256, 6, 2048}, {.scale = 1.5}, 1, 0}, blocks);
  const Json& scoring = fields.one_of("scoring_func", {nullptr, "sqrtsoftplus", "sigmoid"});
  shape.routed.routing = {.scoring = scoring == "sigmoid" ? Scoring::sigmoid : Scoring::root_of_softplus,
                          .scale = shape.routed.routing.scale};
  shape.routed.bounds.limit = fields.number("swiglu_limit", 10);
  fields.one_of("n_shared_experts", {nullptr, 1});
  shape.outer.intermediate = shape.routed.sizes.intermediate;
  shape.outer.head_size = shape.head_size = fields.size("head_dim", 512, 2, 4096);
  shape.query_rank = fields.size("q_lora_rank", 1024, 1, 1 << 16);
  shape.window = fields.size("sliding_window", 128);
  shape.parts = fields.size("o_groups", 8, 1, 4096);
  if (shape.outer.heads % shape.parts != 0) fields.wrong("o_groups", "a divisor of the number of heads");
  shape.part_rank = fields.size("o_lora_rank", 1024, 1, 1 << 16);
  const JsonFields sizes = fields.within("compress_rates");
  shape.sparse_size = fields.size("compress_rate_csa", sizes.size(sparse_kind, usual_sparse_size, 1, 4096), 1, 4096);
  shape.heavy_size = fields.size("compress_rate_hca", sizes.size(heavy_kind, usual_heavy_size, 1, 4096), 1, 4096);
  shape.indexer_heads = fields.size("index_n_heads", 64, 1, 4096);
  shape.indexer_size = fields.size("index_head_dim", 128, 2, 4096);
  shape.budget = fields.size("index_topk", 512, 1, 1 << 16);
  shape.kinds = read_attention_kinds(fields, blocks);
  for (int64_t index = 0; index < blocks; ++index) {
    shape.routes_by_token.push_back(fields.has("mlp_layer_types") ? fields.at("mlp_layer_types")[index] == "hash_moe"
                                                                  : index < fields.size("num_hash_layers", 3, 0));
  }
  return shape;
}

/// That of the blocks with only a window, and that of the others, which YaRN extends without a factor on its values.
std::vector<Rope> read_deepseek4_ropes(const JsonFields& fields, const Deepseek4Shape& shape) {
  const JsonFields by_kind = fields.within("rope_parameters");
  Json plain = {{"rope_theta", fields.number("rope_theta", 1e4)}}, extended = rope_parameters(fields);
  extended["rope_theta"] = fields.number("compress_rope_theta", 16e4);
  if (!extended.contains("attention_factor")) extended["attention_factor"] = 1;
  if (by_kind.has("main") && by_kind.has("compress")) {
    plain = by_kind.within("main").json();
    extended = by_kind.within("compress").json();
  }
  const auto of_share = static_cast<int64_t>(shape.head_size * fields.number("partial_rotary_factor", 0.125));
  const int64_t size = fields.has("partial_rotary_factor") ? of_share : fields.size("qk_rope_head_dim", of_share);
  if (size < 2 || size % 2 != 0 || size > std::min(shape.head_size, shape.indexer_size))
    fields.wrong("qk_rope_head_dim", "an even number of values that the heads and the indexer have");
  std::vector<Rope> ropes;
  for (Json parameters : {plain, extended}) {
    parameters.erase("partial_rotary_factor");
    Rope& rope = ropes.emplace_back(read_rope(fields.of(parameters), {size, shape.outer.positions}));
    rope.pairs_neighbours = rope.turns_the_end = true;
  }
  return ropes;
}

/// Pools `size` tokens into a vector of `width`. llama.cpp's names start with `gguf`.
PoolSpec add_compressor(BlockBuilder& block, const std::string& module, const std::string& gguf, int64_t size,
                        int64_t width, bool overlaps) {
  const int64_t outputs = overlaps ? 2 * width : width;
  return {
      .size = size,
      .projection = block.add_float_reader(module + "wkv", outputs, {.name = gguf + "kv", .takes_8_bits = true}),
      .group_norm = block.add_norm(module + "norm", gguf + "norm", width),
      .gate = block.add_float_reader(module + "wgate", outputs, {.name = gguf + "gate", .takes_8_bits = true}),
      .place_bias = block.add_tensor(module + "ape", {size, outputs}, {.name = gguf + "ape.weight", .is_fp32 = true}),
      .overlaps = overlaps};
}

void add_compressed_attention(BlockBuilder& block, const Deepseek4Shape& shape, int64_t kind) {
  const int64_t heads = shape.outer.heads, size = shape.head_size;
  CompressedAttentionSpec attention = {
      .heads = heads, .head_size = size, .rope = kind > 0 ? 1 : 0, .window = shape.window};
  const OutputRange latent = block.add_reader("attn.wq_a", "attn_q_a", shape.query_rank, false);
  attention.key = block.add_reader("attn.wkv", "attn_kv", size, false);
  attention.query = block.add_inner(latent, block.add_norm("attn.q_norm", "attn_q_a_norm", shape.query_rank),
                                    "attn.wq_b", "attn_q_b", heads * size);
  attention.query_norm = block.add_norm("attn.q_b_norm", "", size);
  block.spec().norms.back().has_weights = false;
  attention.key_norm = block.add_norm("attn.kv_norm", "attn_kv_a_norm", size);
  attention.sinks = block.add_tensor("attn.attn_sink", {heads}, {"attn_sinks.weight"});
  const bool is_sparse = kind == usual_sparse_size;
  if (kind > 0) {
    attention.groups = add_compressor(block, "attn.compressor.", "attn_compressor_",
                                      is_sparse ? shape.sparse_size : shape.heavy_size, size, is_sparse);
  }
  if (is_sparse) {
    const IndexerSpec indexer = {
        .heads = shape.indexer_heads,
        .head_size = shape.indexer_size,
        .query = block.add_float_matrix("attn.indexer.wq_b", shape.indexer_heads * shape.indexer_size, shape.query_rank,
                                        {.name = "indexer.attn_q_b", .takes_8_bits = true}),
        .head_weights = block.add_float_reader("attn.indexer.weights_proj", shape.indexer_heads, {"indexer.proj"}),
        .keys = add_compressor(block, "attn.indexer.compressor.", "indexer_compressor_", shape.sparse_size,
                               shape.indexer_size, true),
        .rope = 1};
    attention.selection = {shape.sparse_size, shape.budget, indexer};
  }
  attention.parts = shape.parts;
  attention.narrowing = block.add_float_matrix("attn.wo_a", shape.parts * shape.part_rank, heads * size / shape.parts,
                                               {.name = "attn_output_a", .takes_8_bits = true});
  BranchSpec& branch = block.add_branch(attention, "attn.wo_b", "attn_output_b", shape.parts * shape.part_rank, false);
  with_input_norm(block, branch, "attn_norm", "attn_norm");
}

void add_deepseek4_experts(BlockBuilder& block, const Deepseek4Shape& shape, bool routes_by_token) {
  const ExpertNames names = {"ffn.experts", "ffn.gate", "w1", "w3", "w2"};
  RoutedShape routed = shape.routed;
  routed.has_choice_bias = !routes_by_token;
  ExpertsSpec experts = add_biased_experts(block, routed, names, shape.outer.activation, "bias");
  if (routes_by_token) {
    experts.routing.choice_of_token =
        block.add_tensor("ffn.gate.tid2eid", {shape.outer.vocabulary, experts.chosen}, {"ffn_gate_tid2eid.weight"});
    block.spec().constants.back().tensor.integers_below = routed.sizes.count;
  }
  experts.shared = add_shared_expert(block, "ffn.shared_experts", "_shexp", routed.sizes.intermediate, names);
  add_experts_branch(block, std::move(experts), "ffn_norm");
}

void fill_deepseek4_block(BlockBuilder& block, const Deepseek4Shape& shape, const SinkhornJoin& join, int64_t kind,
                          bool routes_by_token) {
  add_compressed_attention(block, shape, kind);
  add_sinkhorn_join(block, join, "attn");
  add_deepseek4_experts(block, shape, routes_by_token);
  add_sinkhorn_join(block, join, "ffn");
}

/// The stored names of its tensors start with `prefix`.
void add_final_join(ModelConfig& config, SinkhornJoin join, const std::string& prefix) {
  std::vector<ConstantSpec>& constants = config.blocks.back().constants;
  const auto add = [&](const std::string& role, const std::vector<int64_t>& shape) {
    const GgufPlace place = {.name = "output_hc_" + role + ".weight", .is_fp32 = true};
    constants.push_back({{prefix + "hc_head_" + role, shape, {}, place}, 0, 0, shape[0]});
    return std::ssize(constants) - 1;
  };
  join.projection = add("fn", {config.streams, config.streams_width()});
  join.bias = add("base", {config.streams});
  join.scales = add("scale", {1});
  config.final_join = join;
}

/// Its block has only a window, and it joins its streams by weights of its own.
std::shared_ptr<const ModelConfig> describe_deepseek4_draft(const ModelConfig& model, const Deepseek4Shape& shape,
                                                            const SinkhornJoin& join) {
  const std::string own = "mtp.layers.0.";
  const auto fill_block = [&](BlockBuilder& block) { fill_deepseek4_block(block, shape, join, 0, false); };
  ModelConfig draft = describe_draft_head(
      model, shape.outer.norm, {own + "e_proj", own + "enorm", own + "hnorm", own + "norm"}, fill_block, model.streams);
  draft.embedding.storage.right_half = own + "h_proj";
  draft.naming.other_prefixes = {{own, "mtp.0."}};
  // All streams pass the same gains.
  NormSpec& hidden_norm = draft.blocks.front().norms.back();
  hidden_norm.size = model.hidden;
  hidden_norm.groups = 1;
  add_final_join(draft, join, own);
  return std::make_shared<const ModelConfig>(std::move(draft));
}

void use_published_names(ModelConfig& config) {
  config.embedding.name = "embed";
  config.head.name = "head";
  Naming& naming = config.naming;
  naming.renamings = {{"^embed.", "^model.embed_tokens."},
                      {"^head.", "^lm_head."},
                      {"^norm.", "^model.norm."},
                      {"^hc_head_", "^model.hc_head.hc_"},
                      {"^layers.", "^model.layers."},
                      {".attn.", ".self_attn."},
                      {".ffn.", ".mlp."},
                      {".attn_norm.", ".input_layernorm."},
                      {".ffn_norm.", ".post_attention_layernorm."},
                      {".indexer.compressor.", ".compressor.indexer."},
                      {".indexer.weights_proj.", ".compressor.indexer.scorer.weights_proj."},
                      {".indexer.wq_b.", ".compressor.indexer.q_b_proj."},
                      {"r.norm.", "r.kv_norm."},
                      {".ape.", ".position_bias."},
                      {".attn_sink.", ".sinks."},
                      {".wq_a.", ".q_a_proj."},
                      {".wq_b.", ".q_b_proj."},
                      {".wkv.", ".kv_proj."},
                      {".wgate.", ".gate_proj."},
                      {".wo_a.", ".o_a_proj."},
                      {".wo_b.", ".o_b_proj."},
                      {".q_norm.", ".q_a_norm."},
                      {".gate.bias.", ".gate.e_score_correction_bias."},
                      {"d_experts.w1.", "d_experts.gate_proj."},
                      {"d_experts.w2.", "d_experts.down_proj."},
                      {"d_experts.w3.", "d_experts.up_proj."}};
  std::ranges::copy(sinkhorn_renamings(), std::back_inserter(naming.renamings));
  // transformers undoes only some of that when it saves the model.
  naming.other_prefixes = {{"layers.", "model.layers."}};
  naming.other_parts = {{".attn.kv_norm.", ".attn.norm."}};
}

void describe_deepseek4(ModelConfig& config, const Deepseek4Shape& shape) {
  GgufSpec& gguf = config.gguf;
  Rope extended = config.ropes[1];
  gguf.refuse_if(config.ropes[0].type != RopeType::plain || extended.magnitude != 1 ||
                     (extended.type != RopeType::plain && extended.type != RopeType::yarn),
                 "extends only the compressed blocks of deepseek4, and only by YaRN");
  extended.magnitude = yarn_magnitude(extended.factor);  // llama.cpp undoes that much for this family.
  gguf.set_rope(extended, /*takes_divisors=*/false);
  gguf.set_number("rope.freq_base", config.ropes[0].theta);
  gguf.set_number("attention.compress_rope_freq_base", extended.theta);
  describe_routing(gguf, shape.routed);
  const int64_t by_token = std::ranges::find(shape.routes_by_token, false) - shape.routes_by_token.begin();
  gguf.set_size("hash_layer_count", by_token);
  gguf.set_size("embedding_length_out", config.streams_width());
  gguf.set_size("attention.q_lora_rank", shape.query_rank);
  gguf.set_size("attention.sliding_window", shape.window);
  gguf.set_size("attention.output_group_count", shape.parts);
  gguf.set_size("attention.output_lora_rank", shape.part_rank);
  describe_indexer(gguf, shape.indexer_heads, shape.indexer_size, shape.budget);
  refuse_unrotatable_indexer(gguf, shape.indexer_size);
  gguf.refuse_if(shape.indexer_size == shape.head_size, "fails if head_dim equals index_head_dim");
  gguf.set_list("attention.compress_ratios", shape.kinds, 0);
  gguf.has_draft_file = true;
  gguf.refuse_if(shape.sparse_size != usual_sparse_size || shape.heavy_size != usual_heavy_size,
                 "compresses only groups of 4 or 128 tokens");
  gguf.refuse_if(std::ranges::count(shape.routes_by_token, true) != by_token,
                 "routes by token only in the first blocks");
  gguf.refuse_if(shape.routed.routing.scoring != Scoring::root_of_softplus || shape.outer.tied ||
                     shape.outer.activation != Activation::silu,
                 "has deepseek4 only with its usual scoring_func and hidden_act, and an untied head");
}

ModelConfig read_deepseek4(const JsonFields& fields, const std::string& /*prefix*/) {
  const Deepseek4Shape shape = read_deepseek4_shape(fields);
  ModelConfig config = start_llama_model(shape.outer, "", "deepseek4");
  use_published_names(config);
  config.ropes = read_deepseek4_ropes(fields, shape);
  const SinkhornJoin join = read_streams(fields, shape.outer.norm, config);
  if (std::ranges::count(shape.routes_by_token, true) > 0) config.token_lane = config.add_lane(1);
  for (int64_t index = 0; index < shape.outer.blocks; ++index) {
    BlockBuilder block(config, shape.outer.norm);
    fill_deepseek4_block(block, shape, join, shape.kinds[index], shape.routes_by_token[index]);
  }
  add_final_join(config, join, "");
  config.draft_head = describe_deepseek4_draft(config, shape, join);
  describe_streams(config, join, shape.routed.bounds);
  describe_deepseek4(config, shape);
  return config;
}

ModelConfig read_deepseek4_gguf(GgufSource& gguf) {
  const JsonFields& keys = gguf.keys();
  keys.one_of("expert_gating_func", {4});
  keys.one_of("expert_weights_norm", {true});
  Json config = routed_config_in(gguf);
  config.update(streams_config_in(gguf));
  for (const auto& [key, in_gguf] : {std::pair("q_lora_rank", "attention.q_lora_rank"),
                                     {"sliding_window", "attention.sliding_window"},
                                     {"o_groups", "attention.output_group_count"},
                                     {"o_lora_rank", "attention.output_lora_rank"},
                                     {"index_n_heads", "attention.indexer.head_count"},
                                     {"index_head_dim", "attention.indexer.key_length"},
                                     {"index_topk", "attention.indexer.top_k"},
                                     {"compress_ratios", "attention.compress_ratios"},
                                     {"compress_rope_theta", "attention.compress_rope_freq_base"},
                                     {"num_hash_layers", "hash_layer_count"},
                                     {"qk_rope_head_dim", "rope.dimension_count"}}) {
    if (!keys.has(in_gguf)) keys.wrong(in_gguf, "given");
    config[key] = keys.at(in_gguf);
  }
  config["rope_theta"] = keys.number("rope.freq_base", 1e4);
  if (keys.one_of("rope.scaling.type", {nullptr, "none", "yarn"}) == "yarn") {
    config["rope_scaling"] = {{"rope_type", "yarn"},
                              {"factor", keys.number("rope.scaling.factor")},
                              {"original_max_position_embeddings", keys.size("rope.scaling.original_context_length")}};
  }
  return read_deepseek4(keys.of(config), "");
}

}  // namespace

std::vector<Family> deepseek4_families() {
  return {{"deepseek_v4", read_deepseek4, "deepseek4", read_deepseek4_gguf, true}};
}

}  // namespace vqround
