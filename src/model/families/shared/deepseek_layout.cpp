#include "model/families/shared/deepseek_layout.h"

#include <nlohmann/json.hpp>

#include "base/strings.h"

namespace vqround {
namespace {

std::vector<bool> leading_dense_blocks(int64_t dense, int64_t blocks) {
  std::vector<bool> is_routed(std::min(dense, blocks), false);
  is_routed.resize(blocks, true);
  return is_routed;
}

void read_groups(const JsonFields& fields, RoutedShape& shape) {
  Routing& routing = shape.routing;
  const int64_t count = shape.sizes.count;
  routing.groups = fields.size("n_group", routing.groups, 1, count);
  routing.chosen_groups = fields.size("topk_group", std::min(routing.chosen_groups, routing.groups), 1, routing.groups);
  if (routing.chosen_groups == routing.groups) routing.groups = routing.chosen_groups = 1;
  if (routing.groups > 1 && (count % routing.groups != 0 || count / routing.groups < routing.group_votes))
    fields.wrong("n_group", strfmt("a divisor of the {} experts that leaves several in a group", count));
  if (count / routing.groups * routing.chosen_groups < shape.sizes.chosen)
    fields.wrong("topk_group", "enough groups to hold a token's experts");
}

}  // namespace

RoutedShape read_routed_shape(const JsonFields& fields, RoutedShape shape, int64_t blocks) {
  shape.sizes = read_expert_shape(fields, shape.sizes);
  shape.shared_experts = fields.size("n_shared_experts", shape.shared_experts, 1, 64);
  shape.routing.normalizes =
      !fields.is_null("norm_topk_prob") && fields.flag("norm_topk_prob", shape.routing.normalizes);
  shape.routing.scale = fields.number("routed_scaling_factor", shape.routing.scale);
  read_groups(fields, shape);
  fields.one_of("moe_layer_freq", {nullptr, 1});
  shape.is_routed = leading_dense_blocks(fields.size("first_k_dense_replace", shape.dense_blocks, 0), blocks);
  if (const Json& types = fields.at("mlp_layer_types"); !types.is_null()) {
    if (!types.is_array() || std::ssize(types) < blocks)
      fields.wrong("mlp_layer_types", "a list with a kind for each layer");
    for (int64_t index = 0; index < blocks; ++index) shape.is_routed[index] = types[index] != "dense";
  }
  shape.dense_blocks = std::ranges::find(shape.is_routed, true) - shape.is_routed.begin();
  return shape;
}

ExpertsSpec add_biased_experts(BlockBuilder& block, const RoutedShape& shape, const ExpertNames& names,
                               Activation activation, std::string_view bias_name) {
  ExpertsSpec experts = add_routed_experts(block, shape.sizes, names, activation);
  experts.routing = shape.routing;
  experts.bounds = shape.bounds;
  if (shape.has_choice_bias) {
    experts.routing.choice_bias =
        block.add_tensor(strfmt("{}.{}", names.router, bias_name), {shape.sizes.count}, {"exp_probs_b.bias"});
  }
  return experts;
}

BranchSpec& add_feed_forward(BlockBuilder& block, const LlamaShape& shape, const RoutedShape& routed, bool is_routed,
                             std::string_view gguf_norm) {
  if (is_routed) {
    ExpertsSpec experts = add_biased_experts(block, routed, {}, shape.activation);
    experts.shared =
        add_shared_expert(block, "mlp.shared_experts", "_shexp", routed.shared_experts * routed.sizes.intermediate);
    add_experts_branch(block, std::move(experts), "");
  } else {
    std::get<MlpSpec>(add_mlp_branch(block, shape, "").mixer).bounds = routed.bounds;
  }
  return with_input_norm(block, block.spec().branches.back(), "post_attention_layernorm", gguf_norm);
}

void describe_routing(GgufSpec& gguf, const RoutedShape& shape) {
  const Routing& routing = shape.routing;
  describe_experts(gguf, shape.sizes);
  gguf.set_size("expert_shared_count", shape.shared_experts);
  gguf.set_size("expert_group_count", routing.groups);
  gguf.set_size("expert_group_used_count", routing.chosen_groups);
  gguf.set_size("expert_gating_func", routing.scoring == Scoring::softmax   ? 1
                                      : routing.scoring == Scoring::sigmoid ? 2
                                                                            : 4);
  gguf.set_number("expert_weights_scale", routing.scale);
  gguf.set("expert_weights_norm", routing.normalizes);
  if (routing.groups > 1 && routing.group_votes != 2)
    gguf.remark =
        "llama.cpp ranks a group of experts by its two best and not by its best, so it may choose other experts";
}

void describe_dense_blocks(GgufSpec& gguf, const RoutedShape& shape) {
  gguf.set_size("leading_dense_block_count", shape.dense_blocks);
  gguf.refuse_if(shape.is_routed != leading_dense_blocks(shape.dense_blocks, std::ssize(shape.is_routed)),
                 "has dense blocks only before those with experts");
}

Json routed_config_in(GgufSource& gguf) {
  const JsonFields& keys = gguf.keys();
  const double scale = keys.number_or_zero("expert_weights_scale");
  const int64_t groups = std::max<int64_t>(keys.size("expert_group_count", 1, 0), 1);
  Json config = llama_config_in(gguf);
  config.update({{"num_hidden_layers", gguf.blocks_without_draft()},
                 {"n_routed_experts", keys.size("expert_count")},
                 {"num_experts_per_tok", gguf.block_size("expert_used_count", 0)},
                 {"moe_intermediate_size", gguf.block_size("expert_feed_forward_length", 0)},
                 {"n_shared_experts", keys.size("expert_shared_count", 1)},
                 {"first_k_dense_replace", keys.size("leading_dense_block_count", 0, 0)},
                 {"n_group", groups},
                 {"topk_group", groups > 1 ? keys.size("expert_group_used_count") : 1},
                 {"routed_scaling_factor", scale > 0 ? scale : 1},
                 {"norm_topk_prob", keys.flag("expert_weights_norm", false)}});
  return config;
}

}  // namespace vqround
