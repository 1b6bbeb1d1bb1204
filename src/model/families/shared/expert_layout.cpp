#include "model/families/shared/expert_layout.h"

#include <nlohmann/json.hpp>

#include "base/strings.h"

namespace vqround {
namespace {

constexpr int64_t most_experts = 1024;

}  // namespace

ExpertShape read_expert_shape(const JsonFields& fields, ExpertShape shape, const char* chosen_key) {
  const auto usual = [](int64_t size) { return size > 0 ? std::optional(size) : std::nullopt; };
  const char* count_key = fields.has("n_routed_experts")    ? "n_routed_experts"
                          : fields.has("num_local_experts") ? "num_local_experts"
                                                            : "num_experts";
  shape.count = fields.size(count_key, usual(shape.count), 1, most_experts);
  shape.chosen = fields.size(chosen_key, usual(shape.chosen));
  if (shape.chosen > shape.count)
    fields.wrong(chosen_key, strfmt("at most the {} experts that there are", shape.count));
  shape.intermediate = fields.size("moe_intermediate_size", usual(shape.intermediate));
  return shape;
}

ExpertsSpec add_routed_experts(BlockBuilder& block, const ExpertShape& shape, const ExpertNames& names,
                               Activation activation) {
  ExpertsSpec experts = {activation, std::vector<ExpertSpec>(shape.count), shape.chosen};
  // In a narrower type, llama.cpp would round the router's input too, and so choose other experts.
  experts.router = block.add_float_reader(names.router, shape.count, {.name = "ffn_gate_inp", .is_fp32 = true});

  const int64_t first = std::ssize(block.spec().matrices);
  const auto add_all = [&](auto role, const std::string& module, const std::string& in_mlx, const char* gguf,
                           int64_t outputs, int64_t inputs, Stack stack) {
    stack.name = block.full_name(strfmt("{}.{}", names.experts, stack.name));
    stack.mlx_name = block.full_name(strfmt("{}.{}", names.mlx_experts, in_mlx));
    stack.count = shape.count;
    stack.is_usual = names.are_usually_stacked;
    stack.is_transposed = names.are_interleaved;
    for (stack.index = 0; stack.index < shape.count; ++stack.index) {
      experts.routed[stack.index].*role = block.add_matrix(strfmt("{}.{}.{}", names.experts, stack.index, module), gguf,
                                                           outputs, inputs, shape.has_biases);
      MatrixSpec& matrix = block.spec().matrices.back();
      matrix.storage.stack = stack;
      matrix.fused_set = first;  // Runtimes run all of a block's experts in one kernel.
    }
  };
  const int64_t inner = shape.intermediate, outer = shape.width > 0 ? shape.width : block.hidden();
  Stack readers = {.name = "up_proj", .rows = inner};
  if (!names.gate.empty()) {
    readers = {.name = "gate_up_proj", .rows = 2 * inner, .row_step = names.are_interleaved ? 2 : 1};
    add_all(&ExpertSpec::gate, names.gate, "gate_proj", "ffn_gate_exps", inner, outer, readers);
    readers.first_row = names.are_interleaved ? 1 : inner;
  }
  add_all(&ExpertSpec::up, names.up, names.mlx_up, "ffn_up_exps", inner, outer, readers);
  add_all(&ExpertSpec::down, names.down, names.mlx_down, "ffn_down_exps", outer, inner,
          {.name = "down_proj", .rows = outer});
  return experts;
}

ExpertSpec add_shared_expert(BlockBuilder& block, std::string_view module, std::string_view gguf_suffix,
                             int64_t intermediate, const ExpertNames& names) {
  const auto add = [&](const std::string& name, const char* role, int64_t outputs, int64_t inputs) {
    return block.add_matrix(strfmt("{}.{}", module, name), strfmt("ffn_{}{}", role, gguf_suffix), outputs, inputs,
                            false);
  };
  ExpertSpec expert;
  if (!names.gate.empty()) expert.gate = add(names.gate, "gate", intermediate, block.hidden());
  expert.up = add(names.up, "up", intermediate, block.hidden());
  expert.down = add(names.down, "down", block.hidden(), intermediate);
  block.spec().matrices[expert.up].fused_set = expert.readers().front();
  return expert;
}

BranchSpec& add_experts_branch(BlockBuilder& block, ExpertsSpec experts, std::string_view norm_module,
                               std::string_view gguf_norm) {
  block.spec().branches.push_back({std::move(experts), {}, {}});
  return with_input_norm(block, block.spec().branches.back(), norm_module, gguf_norm);
}

void describe_experts(GgufSpec& gguf, const ExpertShape& shape) {
  gguf.set_size("expert_count", shape.count);
  gguf.set_size("expert_used_count", shape.chosen);
  gguf.set_size("expert_feed_forward_length", shape.intermediate);
}

Json experts_config_in(const GgufSource& gguf, const char* chosen_key) {
  const JsonFields& keys = gguf.keys();
  keys.one_of("expert_weights_scale", {nullptr, 0, 1});
  const char* width = keys.has("expert_feed_forward_length") ? "expert_feed_forward_length" : "feed_forward_length";
  return {{"num_experts", keys.size("expert_count", {}, 1, most_experts)},
          {chosen_key, gguf.block_size("expert_used_count", 0)},
          {"moe_intermediate_size", gguf.block_size(width, 0)}};
}

}  // namespace vqround
