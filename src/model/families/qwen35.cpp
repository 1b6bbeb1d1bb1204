// Qwen3.5 to 3.8, dense or with experts, by themselves or inside their multimodal models.

#include <nlohmann/json.hpp>

#include "model/families/shared/delta_layout.h"
#include "model/families/shared/draft_layout.h"

namespace vqround {
namespace {

template <bool HasExperts>
ModelConfig read_qwen35_text(const JsonFields& fields, const std::string& prefix) {
  const DeltaShape shape =
      HasExperts ? read_delta_shape(fields, 2, ExpertShape{256, 8, 512}) : read_delta_shape(fields, 4, {});
  const LlamaShape& outer = shape.outer;
  ModelConfig config = start_delta_model(fields, prefix, shape, HasExperts ? "qwen35moe" : "qwen35", 0.25);
  const auto fill_block = [&](BlockBuilder& block, bool has_delta_net) {
    has_delta_net ? add_delta_net(block, shape.net, outer.attention_norm)
                  : void(add_attention_branch(block, outer, add_attention_readers(block, outer)));
    add_qwen_feed_forward(block, shape, "post_attention_layernorm");
  };
  for (const bool has_delta_net : shape.is_recurrent) {
    BlockBuilder block(config, outer.norm);
    fill_block(block, has_delta_net);
  }
  const DraftNames names = {"mtp.fc", "mtp.pre_fc_norm_embedding", "mtp.pre_fc_norm_hidden", "mtp.norm"};
  config.draft_head = std::make_shared<const ModelConfig>(
      describe_draft_head(config, outer.norm, names, [&](BlockBuilder& block) { fill_block(block, false); }));
  return config;
}

template <bool HasExperts>
ModelConfig read_qwen35(const JsonFields& fields, const std::string& /*prefix*/) {
  return read_text_model(fields, read_qwen35_text<HasExperts>, /*usually_tied=*/false);
}

template <bool HasExperts>
ModelConfig read_qwen35_gguf(GgufSource& gguf) {
  ModelConfig model = read_with_gguf_rope(gguf, delta_config_in(gguf), read_qwen35_text<HasExperts>);
  follow_joined_readers(gguf, model);
  return model;
}

}  // namespace

std::vector<Family> qwen35_families() {
  return {{"qwen3_5_text", read_qwen35_text<false>, "qwen35", read_qwen35_gguf<false>},
          {"qwen3_5_moe_text", read_qwen35_text<true>, "qwen35moe", read_qwen35_gguf<true>, true},
          {"qwen3_5", read_qwen35<false>},
          {"qwen3_5_moe", read_qwen35<true>}};
}

}  // namespace vqround
