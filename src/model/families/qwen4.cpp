// Qwen3.8-Flash-Next and Qwen4: Qwen3.5's mixers on several streams, with an indexer that makes attention sparse.
// Those with experts also add an embedding of n-grams to the streams.

#include <nlohmann/json.hpp>
#include <numeric>

#include "base/division.h"
#include "base/strings.h"
#include "model/families/shared/delta_layout.h"
#include "model/families/shared/draft_layout.h"
#include "model/families/shared/latent_layout.h"
#include "model/spec/layout.h"

namespace vqround {
namespace {

struct Qwen4Shape {
  DeltaShape delta;
  int64_t streams = 0, join_rank = 0;
  int64_t indexer_heads = 0, indexer_size = 0;
  SelectionSpec selection = {};
  /// The block that starts with the n-grams, if any does; their sizes; and the rows and columns of their table.
  int64_t ngram_block = -1;
  NgramSpec ngrams = {};
  int64_t table_rows = 0, table_columns = 0;
};

/// The first `count` primes from `least` on.
std::vector<int64_t> primes_from(int64_t least, int64_t count) {
  std::vector<int64_t> primes;
  for (int64_t number = least; std::ssize(primes) < count; ++number) {
    int64_t divisor = 2;
    while (divisor * divisor <= number && number % divisor != 0) ++divisor;
    if (divisor * divisor > number) primes.push_back(number);
  }
  return primes;
}

void read_ngrams(const JsonFields& fields, Qwen4Shape& shape) {
  const Json& blocks = fields.at("ple_layer_ids");
  if (blocks.empty()) return;
  const LlamaShape& outer = shape.delta.outer;
  if (!blocks.is_array() || blocks.size() > 1 || !blocks[0].is_number_integer() || blocks[0] < 1 ||
      blocks[0] > outer.blocks)
    fields.wrong("ple_layer_ids", "a list with one of the layers, counted from 1");
  shape.ngram_block = blocks[0].get<int64_t>() - 1;
  const Json& ends = fields.at("eos_token_id");
  const Json boundary = {{"eos_token_id", ends.is_array() && !ends.empty() ? ends.front() : ends}};
  const int64_t length = fields.size("ngram_size", 3, 2, 16),
                heads = (length - 1) * fields.size("heads_per_ngram", 8, 1, 64);
  shape.ngrams = {length, primes_from(fields.size("ngram_vocab_size_base", 20'000'000, 2, 1 << 30), heads),
                  fields.of(boundary).size("eos_token_id", {}, 0, outer.vocabulary - 1),
                  fields.size("ple_conv_kernel_size", 4, 1, 64)};
  const int64_t multiple = fields.size("make_ngram_vocab_size_divisible_by", 128);
  const std::vector<int64_t>& rows = shape.ngrams.head_rows;
  shape.table_rows = ceil_div(std::reduce(rows.begin(), rows.end()), multiple) * multiple;
  const int64_t width = fields.size("ple_embed_dim", outer.hidden, 1, 1 << 20);
  if (width % heads != 0) fields.wrong("ple_embed_dim", strfmt("a multiple of the {} heads", heads));
  shape.table_columns = width / heads;
}

Qwen4Shape read_qwen4_shape(const JsonFields& fields, bool has_experts) {
  Qwen4Shape shape = {
      read_delta_shape(fields, 2, has_experts ? std::optional(ExpertShape{512, 10, 512}) : std::nullopt)};
  shape.delta.outer.attention_norm = "";
  const Json& gate =
      fields.one_of(fields.has("output_gate_type") ? "output_gate_type" : "hidden_act", {nullptr, "silu", "sigmoid"});
  if (gate == "sigmoid") shape.delta.net.gate_activation = Activation::sigmoid;
  shape.streams = fields.size("hc_count", 4, 2, 16);
  shape.join_rank = fields.size("hc_lowrank", 320, 1, 1 << 16);
  fields.one_of("indexer_kv_heads", {nullptr, 1});
  shape.indexer_heads = fields.size("indexer_n_heads", has_experts ? 4 : 16, 1, 4096);
  shape.indexer_size = fields.size("indexer_head_dim", 256, 2, 4096);
  const int64_t group_size = fields.size("indexer_compress_ratio", 4, 1, 4096),
                tokens = fields.size("indexer_budget", 2048);
  if (tokens % group_size != 0) fields.wrong("indexer_budget", "a multiple of indexer_compress_ratio");
  shape.selection = {group_size, tokens / group_size};
  if (has_experts) read_ngrams(fields, shape);
  return shape;
}

/// A norm that treats each stream on its own. Here and below, names are full ones.
int64_t add_norm_of_streams(BlockBuilder& block, const NormSpec& like, const std::string& module,
                            const std::string& gguf) {
  std::vector<NormSpec>& norms = block.spec().norms;
  norms.push_back(named_norm(like, module, gguf, block.streams() * block.hidden()));
  norms.back().groups = block.streams();
  return std::ssize(norms) - 1;
}

/// llama.cpp's names start with `gguf`. The join before the head `only_reads`.
GatedJoin add_gated_join(BlockBuilder& block, const Qwen4Shape& shape, const std::string& module,
                         const std::string& gguf, bool only_reads) {
  const auto add = [&](const char* name, const char* role, int64_t outputs, int64_t inputs) {
    return block.add_constant(
        {{strfmt("{}.{}.weight", module, name), {outputs, inputs}, {}, {strfmt("{}_{}.weight", gguf, role)}, true},
         0,
         0,
         outputs});
  };
  const int64_t width = shape.streams * block.hidden();
  GatedJoin join = {add_norm_of_streams(block, shape.delta.outer.norm, module + ".hc_norm", gguf + "_norm"),
                    add("input_mix_weight_down", "down", shape.join_rank, width),
                    add("input_mix_weight_up", "up", width, shape.join_rank)};
  if (!only_reads) join.shares = add("block_inject_weight", "inject", shape.streams, width);
  return join;
}

void add_ngram_branch(BlockBuilder& block, const Qwen4Shape& shape) {
  NgramSpec ngrams = shape.ngrams;
  const int64_t inputs = shape.table_columns * std::ssize(ngrams.head_rows), width = shape.streams * block.hidden();
  const TensorSpec multipliers = {.name = block.full_name("ple.ple_embedding.layer_multipliers"),
                                  .shape = {ngrams.length},
                                  .gguf = {.name = "ple.layer_multipliers", .is_key = true},
                                  .integers_below = INT64_MAX};
  ngrams.multipliers = block.add_constant({multipliers, 0, 0, ngrams.length});
  ngrams.key = block.add_float_matrix("ple.key_proj", width, inputs, {.name = "ple_key", .takes_8_bits = true});
  ngrams.value =
      block.add_float_matrix("ple.value_proj", block.hidden(), inputs, {.name = "ple_value", .takes_8_bits = true});
  ngrams.convolution = block.add_tensor("ple.conv1d.weight", {width, 1, ngrams.taps},
                                        {.name = "ple_conv1d.weight", .is_squeezed = true, .is_fp32 = true});
  const auto add_norm = [&](const std::string& role) {
    return add_norm_of_streams(block, shape.delta.outer.norm, block.full_name("ple.norm_" + role),
                               block.gguf_name("ple_norm_" + role));
  };
  ngrams.key_norm = add_norm("key");
  ngrams.query_norm = add_norm("query");
  ngrams.signal_norm = add_norm("conv");
  block.spec().branches.push_back({ngrams, {}, {}});
}

void add_indexed_attention(BlockBuilder& block, const Qwen4Shape& shape) {
  const int64_t size = shape.indexer_size, queries = shape.indexer_heads * size;
  AttentionSpec attention = add_attention_readers(block, shape.delta.outer);
  // One tensor holds the matrices of the queries and of the keys.
  const int64_t query = block.add_float_reader("self_attn.indexer.index_qk_proj", queries + size,
                                               {.name = "indexer.q_proj", .split = {"indexer.k_proj", queries}});
  block.spec().constants[query].count = queries;
  const int64_t key = block.add_constant({block.spec().constants[query].tensor, 0, queries, size});
  attention.selection.emplace(shape.selection).indexer = {
      .heads = shape.indexer_heads,
      .head_size = size,
      .query = query,
      .query_norm = block.add_norm("self_attn.indexer.q_layernorm", "indexer.q_norm", size),
      .keys = {.size = shape.selection.group_size,
               .projection = key,
               .group_norm = block.add_norm("self_attn.indexer.k_layernorm", "indexer.k_norm", size)},
      .rope = 0};
  add_attention_branch(block, shape.delta.outer, attention);
}

void add_qwen4_branches(BlockBuilder& block, const Qwen4Shape& shape, bool has_delta_net, bool normalizes) {
  const auto join_last = [&](const char* module, const char* gguf) {
    block.spec().branches.back().join =
        add_gated_join(block, shape, block.full_name(module), block.gguf_name(gguf), false);
  };
  has_delta_net ? add_delta_net(block, shape.delta.net, "") : add_indexed_attention(block, shape);
  join_last("attn_hyper_connection", "hc_attn");
  add_qwen_feed_forward(block, shape.delta, "");
  if (auto* experts = std::get_if<ExpertsSpec>(&block.spec().branches.back().mixer))
    experts->routing.normalizes = normalizes;
  join_last("mlp_hyper_connection", "hc_ffn");
}

void describe_qwen4(GgufSpec& gguf, const Qwen4Shape& shape, bool normalizes) {
  gguf.refuse_if(!shape.delta.experts, "has no Qwen4 without experts");
  gguf.refuse_if(
      !normalizes || shape.delta.net.gate_activation != Activation::sigmoid || shape.selection.group_size == 1,
      "has qwen4exp only with norm_topk_prob, a sigmoid as its output_gate_type, and a compressing indexer");
  gguf.set_size("hyper_connection.count", shape.streams);
  gguf.set_size("hyper_connection.low_rank", shape.join_rank);
  describe_indexer(gguf, shape.indexer_heads, shape.indexer_size, shape.selection.budget * shape.selection.group_size);
  const auto group_size = static_cast<int32_t>(shape.selection.group_size);
  std::vector<int32_t> group_sizes;
  group_sizes.reserve(shape.delta.is_recurrent.size());
  for (const bool has_delta_net : shape.delta.is_recurrent) group_sizes.push_back(has_delta_net ? 0 : group_size);
  gguf.set_list("attention.compress_ratios", group_sizes, group_size);
  if (shape.ngram_block < 0) return;

  const NgramSpec& ngrams = shape.ngrams;
  const std::vector<uint64_t> rows(ngrams.head_rows.begin(), ngrams.head_rows.end());
  std::vector<uint64_t> firsts(rows.size());
  std::exclusive_scan(rows.begin(), rows.end(), firsts.begin(), uint64_t{0});
  gguf.refuse_if(!shape.delta.is_recurrent[shape.ngram_block] ||
                     shape.table_columns * std::ssize(rows) != shape.delta.outer.hidden,
                 "adds n-grams only before a delta net, and only with ple_embed_dim equal to hidden_size");
  gguf.set("ple.layers", std::vector{static_cast<int32_t>(shape.ngram_block)});
  gguf.set_size("ple.ngram_size", ngrams.length);
  gguf.set_size("ple.heads_per_ngram", std::ssize(rows) / (ngrams.length - 1));
  gguf.set_size("ple.conv_kernel", ngrams.taps);
  gguf.set_size("ple.eos_token_id", ngrams.boundary);
  gguf.set_size("embedding_length_per_layer_input", shape.table_columns);
  gguf.set("ple.head_offsets", firsts);
  gguf.set("ple.head_vocab_sizes", rows);
}

template <bool HasExperts>
ModelConfig read_qwen4_text(const JsonFields& fields, const std::string& prefix) {
  const Qwen4Shape shape = read_qwen4_shape(fields, HasExperts);
  const LlamaShape& outer = shape.delta.outer;
  const bool normalizes = fields.flag("norm_topk_prob", true);
  ModelConfig config = start_delta_model(fields, prefix, shape.delta, "qwen4exp", 1);
  if (config.ropes.front().size > shape.indexer_size)
    fields.wrong("indexer_head_dim", "at least as many values as the rope turns");
  config.final_norm.reset();
  config.set_streams(shape.streams);
  for (int64_t index = 0; index < outer.blocks; ++index) {
    BlockBuilder block(config, outer.norm);
    if (index == shape.ngram_block) {
      config.token_lane = config.add_lane(1);
      config.per_layer_embedding =
          outer_matrix(per_layer_embedding_id.index, block.full_name("ple.ple_embedding.ngram_embedding"),
                       "per_layer_token_embd", shape.table_rows, shape.table_columns);
      add_ngram_branch(block, shape);
      config.loader_takes_packed = false;  // It fails to join the shards of that table.
    }
    add_qwen4_branches(block, shape, shape.delta.is_recurrent[index], normalizes);
    if (index + 1 == outer.blocks)
      config.final_join = add_gated_join(block, shape, prefix + "hyper_connection_mixer", "output_hc", true);
  }

  const auto fill_draft = [&](BlockBuilder& block) {
    add_qwen4_branches(block, shape, false, normalizes);
    add_gated_join(block, shape, "mtp.hyper_connection_mixer", block.gguf_name("nextn.hc_head"), true);
  };
  const DraftNames names = {"mtp.fc_embedding", "mtp.pre_fc_norm_embedding", "mtp.pre_fc_norm_hidden", ""};
  ModelConfig draft = describe_draft_head(config, outer.norm, names, fill_draft, shape.streams);
  draft.embedding.storage.right_half = "mtp.fc_hidden";
  config.draft_head = std::make_shared<const ModelConfig>(std::move(draft));
  describe_qwen4(config.gguf, shape, normalizes);
  return config;
}

template <bool HasExperts>
ModelConfig read_qwen4(const JsonFields& fields, const std::string& /*prefix*/) {
  ModelConfig config = read_text_model(fields, read_qwen4_text<HasExperts>, /*usually_tied=*/false);
  if (config.per_layer_embedding && fields.has("image_token_id"))
    config.gguf.set_size("ple.image_token_id", fields.size("image_token_id", {}, 0));
  return config;
}

ModelConfig read_qwen4_gguf(GgufSource& gguf) {
  const JsonFields& keys = gguf.keys();
  Json config = delta_config_in(gguf);
  const Json& group_sizes = keys.at("attention.compress_ratios");
  if (!group_sizes.is_array() || group_sizes.empty()) keys.wrong("attention.compress_ratios", "a size for each block");
  config.update(
      {{"output_gate_type", "sigmoid"},
       {"hc_count", keys.size("hyper_connection.count")},
       {"hc_lowrank", keys.size("hyper_connection.low_rank")},
       {"indexer_n_heads", keys.size("attention.indexer.head_count")},
       {"indexer_head_dim", keys.size("attention.indexer.key_length")},
       {"indexer_budget", keys.size("attention.indexer.top_k")},
       {"indexer_compress_ratio", std::max<Json>(*std::max_element(group_sizes.begin(), group_sizes.end()), 1)},
       {"partial_rotary_factor", keys.size("rope.dimension_count") / config["head_dim"].get<double>()}});
  if (keys.has("ple.layers")) {
    const auto first_of = [&](const char* key) {
      const Json& items = keys.at(key);
      if (!items.is_array() || items.empty() || !items.front().is_number_integer() || items.front() > INT32_MAX)
        keys.wrong(key, "a list of sizes");
      return items.front().get<int64_t>();
    };
    config.update({{"ple_layer_ids", Json::array({first_of("ple.layers") + 1})},
                   {"ngram_size", keys.size("ple.ngram_size")},
                   {"heads_per_ngram", keys.size("ple.heads_per_ngram")},
                   {"ple_conv_kernel_size", keys.size("ple.conv_kernel")},
                   {"eos_token_id", keys.size("ple.eos_token_id", {}, 0)},
                   {"ngram_vocab_size_base", first_of("ple.head_vocab_sizes")}});
  }
  ModelConfig model = read_with_gguf_rope(gguf, config, read_qwen4_text<true>);
  follow_joined_readers(gguf, model);
  for (BlockSpec& block : model.blocks) {
    if (const auto* ngrams = block.find<NgramSpec>(); ngrams != nullptr && model.per_layer_embedding) {
      keys.one_of("ple.head_vocab_sizes", {ngrams->head_rows});
      const int64_t least = std::reduce(ngrams->head_rows.begin(), ngrams->head_rows.end());
      model.per_layer_embedding->outputs = std::max(least, gguf.rows("per_layer_token_embd.weight"));
    }
    // Newer converters also join the two matrices of a join that read the streams.
    for (const BranchSpec& branch : block.branches) {
      const auto* join = branch.join ? std::get_if<GatedJoin>(&*branch.join) : nullptr;
      if (join == nullptr || !join->shares) continue;
      std::string& down = block.constants[join->down].tensor.gguf.name;
      if (const std::string both = down.substr(0, down.rfind('.')) + "_inject.weight"; gguf.has(both))
        down = block.constants[*join->shares].tensor.gguf.name = both;
    }
  }
  return model;
}

}  // namespace

std::vector<Family> qwen4_families() {
  return {{"qwen4_exp_text", read_qwen4_text<true>, "qwen4exp", read_qwen4_gguf, true},
          {"qwen4_moe_text", read_qwen4_text<true>},
          {"qwen4_text", read_qwen4_text<false>},
          {"qwen4_exp", read_qwen4<true>},
          {"qwen4_moe", read_qwen4<true>},
          {"qwen4", read_qwen4<false>}};
}

}  // namespace vqround
