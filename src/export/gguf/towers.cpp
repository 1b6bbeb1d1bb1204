#include "export/gguf/towers.h"

#include <cmath>
#include <nlohmann/json.hpp>

#include "base/errors.h"

namespace vqround {
namespace {

using Renames = std::vector<std::pair<std::string, std::string>>;

struct TowerSizes {
  int64_t image, patch, hidden, intermediate, blocks, heads;
  double epsilon;
};

/// Under the names that most configs have. `usual` are the defaults of the family's class in transformers.
TowerSizes read_tower_sizes(const JsonFields& vision, const TowerSizes& usual) {
  return {vision.size("image_size", usual.image),
          vision.size("patch_size", usual.patch),
          vision.size("hidden_size", usual.hidden),
          vision.size("intermediate_size", usual.intermediate),
          vision.size("num_hidden_layers", vision.size("depth", usual.blocks, 1, 4096), 1, 4096),
          vision.size("num_attention_heads", vision.size("num_heads", usual.heads)),
          vision.number("layer_norm_eps", vision.number("rms_norm_eps", usual.epsilon))};
}

void add_size(Tower& tower, const std::string& key, int64_t size) {
  tower.keys.emplace_back("clip.vision." + key, static_cast<uint32_t>(size));
}

Tower start_tower(const TowerSizes& sizes, const std::string& type_key, const std::string& type,
                  bool uses_silu = false) {
  Tower tower = {
      {{type_key, type}, {uses_silu ? "clip.use_silu" : "clip.use_gelu", true}}, {}, {0.5, 0.5, 0.5}, {0.5, 0.5, 0.5}};
  add_size(tower, "image_size", sizes.image);
  add_size(tower, "patch_size", sizes.patch);
  add_size(tower, "embedding_length", sizes.hidden);
  add_size(tower, "feed_forward_length", sizes.intermediate);
  add_size(tower, "block_count", sizes.blocks);
  add_size(tower, "attention.head_count", sizes.heads);
  tower.keys.emplace_back("clip.vision.attention.layer_norm_epsilon", static_cast<float>(sizes.epsilon));
  return tower;
}

/// Renames modules. What follows a module's name, such as "weight", stays. `stored` may have one group, a block's
/// number.
void add_modules(Tower& tower, const std::string& stored, const std::string& written, const Renames& modules) {
  const char* tail = written.find("$1") != std::string::npos ? ".$2" : ".$1";
  for (const auto& [from, to] : modules)
    tower.rules.push_back({stored + from + R"((?:\.linear)?\.(\w+))", written + to + tail});
}

Tower gemma3_tower(const JsonFields& config, const JsonFields& processor) {
  const TowerSizes sizes = read_tower_sizes(config.within("vision_config"), {224, 16, 768, 3072, 12, 12, 1e-6});
  Tower tower = start_tower(sizes, "clip.projector_type", "gemma3");
  const auto tokens = static_cast<double>(processor.size("image_seq_length", config.size("mm_tokens_per_image", 256)));
  if (const int64_t pooling = sizes.image / sizes.patch / std::llround(std::sqrt(tokens)); pooling > 0 && pooling != 4)
    add_size(tower, "projector.scale_factor", pooling);
  const std::string within = R"(vision_tower\.(?:vision_model\.)?)";
  add_modules(tower, within + R"(encoder\.layers\.(\d+)\.)", "v.blk.$1.",
              {{"layer_norm1", "ln1"},
               {"layer_norm2", "ln2"},
               {"mlp.fc1", "ffn_up"},
               {"mlp.fc2", "ffn_down"},
               {"self_attn.q_proj", "attn_q"},
               {"self_attn.k_proj", "attn_k"},
               {"self_attn.v_proj", "attn_v"},
               {"self_attn.out_proj", "attn_out"}});
  add_modules(tower, within, "v.", {{"embeddings.patch_embedding", "patch_embd"}, {"post_layernorm", "post_ln"}});
  tower.rules.insert(tower.rules.end(),
                     {{within + "embeddings.position_embedding.weight", "v.position_embd.weight", nullptr, true},
                      {within + R"(head\..*)", ""},
                      {"multi_modal_projector.mm_input_projection_weight", "mm.input_projection.weight", nullptr, true},
                      {"multi_modal_projector.mm_soft_emb_norm.weight", "mm.soft_emb_norm.weight",
                       [](const Tensor& stored) { return stored.to(at::kFloat) + 1; }}});
  return tower;
}

Tower gemma4_tower(const JsonFields& config) {
  const TowerSizes sizes = read_tower_sizes(config.within("vision_config"), {224, 16, 768, 3072, 16, 12, 1e-6});
  Tower tower = start_tower(sizes, "clip.vision.projector_type", "gemma4v");
  tower.usual_mean = {0, 0, 0};
  tower.usual_deviation = {1, 1, 1};
  add_modules(tower, R"(vision_tower\.encoder\.layers\.(\d+)\.)", "v.blk.$1.",
              {{"input_layernorm", "ln1"},
               {"post_attention_layernorm", "attn_post_norm"},
               {"pre_feedforward_layernorm", "ln2"},
               {"post_feedforward_layernorm", "ffn_post_norm"},
               {"mlp.gate_proj", "ffn_gate"},
               {"mlp.up_proj", "ffn_up"},
               {"mlp.down_proj", "ffn_down"},
               {"self_attn.q_proj", "attn_q"},
               {"self_attn.k_proj", "attn_k"},
               {"self_attn.v_proj", "attn_v"},
               {"self_attn.o_proj", "attn_out"},
               {"self_attn.q_norm", "attn_q_norm"},
               {"self_attn.k_norm", "attn_k_norm"}});
  // A patch is stored pixel by pixel, and llama.cpp convolves channel by channel.
  const auto as_kernel = [patch = sizes.patch](const Tensor& stored) {
    return stored.reshape({-1, patch, patch, 3}).permute({0, 3, 1, 2});
  };
  tower.rules.insert(tower.rules.end(),
                     {{"vision_tower.patch_embedder.input_proj.weight", "v.patch_embd.weight", as_kernel},
                      {"vision_tower.patch_embedder.position_embedding_table", "v.position_embd.weight"},
                      {"vision_tower.(std_bias|std_scale)", "v.$1"},
                      {R"(vision_tower\.encoder\.layers\.(\d+)\.layer_scalar)", "v.blk.$1.out_scale.weight"},
                      {"embed_vision.embedding_projection.weight", "mm.input_projection.weight"}});
  return tower;
}

/// This one has no blocks. It normalizes and projects each large patch.
Tower gemma4_unified_tower(const JsonFields& config) {
  const JsonFields vision = config.within("vision_config");
  const int64_t patch = vision.size("patch_size", 16);
  const int64_t side = vision.size("model_patch_size", patch * vision.size("pooling_kernel_size", 3));
  Tower tower =
      start_tower({224, patch, vision.size("mm_embed_dim", 3840), 0, 0, 0, vision.number("rms_norm_eps", 1e-6)},
                  "clip.vision.projector_type", "gemma4uv");
  tower.usual_mean = {0, 0, 0};
  tower.usual_deviation = {1, 1, 1};
  // A patch is stored pixel by pixel, and llama.cpp has it channel by channel.
  const auto by_channels = [side](const Tensor& stored) {
    return stored.unflatten(-1, {side * side, 3}).mT().flatten(-2);
  };
  const std::string within = R"((?:vision_embedder|embed_vision)\.)";
  add_modules(tower, within, "v.", {{"patch_ln2", "patch_norm.2"}, {"pos_norm", "patch_norm.3"}});
  tower.rules.insert(tower.rules.end(),
                     {{within + R"(patch_ln1\.(\w+))", "v.patch_norm.1.$1", by_channels},
                      {within + "patch_dense.weight", "v.patch_embd.weight", by_channels},
                      {within + "patch_dense.bias", "v.patch_embd.bias"},
                      {within + "pos_embedding", "v.position_embd.weight",
                       [](const Tensor& all) { return all.transpose(0, 1); }, true},
                      {within + "(?:multimodal_embedder.)?embedding_projection.weight", "mm.input_projection.weight"}});
  return tower;
}

/// The kernel of Qwen's and GLM's patches spans two frames, and llama.cpp has a tensor for each.
void add_frame_kernels(Tower& tower, const JsonFields& vision) {
  vision.one_of("temporal_patch_size", {nullptr, 2});
  const auto of_frame = [](int64_t frame) { return [=](const Tensor& kernel) { return kernel.select(2, frame); }; };
  tower.rules.insert(tower.rules.end(), {{"visual.patch_embed.proj.weight", "v.patch_embd.weight", of_frame(0)},
                                         {"visual.patch_embed.proj.weight", "v.patch_embd.weight.1", of_frame(1)}});
}

/// The mean and the deviation of the pixels on which OpenAI's CLIP was trained.
void expect_clip_pixels(Tower& tower) {
  tower.usual_mean = {0.48145466, 0.4578275, 0.40821073};
  tower.usual_deviation = {0.26862954, 0.26130258, 0.27577711};
}

Tower qwen25_tower(const JsonFields& config) {
  const JsonFields vision = config.within("vision_config");
  const TowerSizes sizes = read_tower_sizes(vision, {560, 14, 3584, 3420, 32, 16, 1e-6});
  Tower tower = start_tower(sizes, "clip.projector_type", "qwen2.5vl_merger", true);
  expect_clip_pixels(tower);
  // Most blocks see a window, and the last of every so many sees the whole picture.
  const Json whole = vision.has("fullatt_block_indexes") ? vision.at("fullatt_block_indexes") : Json{7, 15, 23, 31};
  const int64_t period = sizes.blocks / std::max<int64_t>(std::ssize(whole), 1);
  Json regular = Json::array();
  for (int64_t block = period - 1; period > 0 && block < sizes.blocks; block += period) regular.push_back(block);
  if (whole != regular) vision.wrong("fullatt_block_indexes", "the last of each equal run of blocks");
  add_size(tower, "n_wa_pattern", period);
  const std::string blocks = R"(visual\.blocks\.(\d+)\.)";
  add_modules(tower, blocks, "v.blk.$1.",
              {{"norm1", "ln1"},
               {"norm2", "ln2"},
               {"attn.proj", "attn_out"},
               {"mlp.gate_proj", "ffn_gate"},
               {"mlp.up_proj", "ffn_up"},
               {"mlp.down_proj", "ffn_down"}});
  add_modules(tower, "visual.merger.", "", {{"mlp.0", "mm.0"}, {"mlp.2", "mm.2"}, {"ln_q", "v.post_ln"}});
  for (int64_t third = 0; third < 3; ++third) {
    tower.rules.push_back({blocks + R"(attn\.qkv\.(\w+))", strfmt("v.blk.$1.attn_{}.$2", "qkv"[third]),
                           [third](const Tensor& all) { return all.unflatten(0, {3, -1})[third]; }});
  }
  add_frame_kernels(tower, vision);
  return tower;
}

Tower qwen_tower(const JsonFields& config) {
  const JsonFields vision = config.within("vision_config");
  TowerSizes sizes = read_tower_sizes(vision, {1, 16, 1152, 4304, 27, 16, 1e-6});
  sizes.image = sizes.patch * std::llround(std::sqrt(vision.size("num_position_embeddings", 2304)));
  Tower tower = start_tower(sizes, "clip.projector_type", "qwen3vl_merger");
  add_size(tower, "spatial_merge_size", vision.size("spatial_merge_size", 2));
  add_modules(tower, R"(visual\.blocks\.(\d+)\.)", "v.blk.$1.",
              {{"norm1", "ln1"},
               {"norm2", "ln2"},
               {"attn.qkv", "attn_qkv"},
               {"attn.proj", "attn_out"},
               {"mlp.linear_fc1", "ffn_up"},
               {"mlp.linear_fc2", "ffn_down"}});
  add_modules(tower, "visual.merger.", "", {{"linear_fc1", "mm.0"}, {"linear_fc2", "mm.2"}, {"norm", "v.post_ln"}});
  // Some blocks' outputs also reach the text model, through mergers that llama.cpp numbers by those blocks.
  std::vector<bool> is_merged(sizes.blocks);
  for (int64_t turn = 0; const Json& block : vision.at("deepstack_visual_indexes")) {
    if (!block.is_number_unsigned() || block >= sizes.blocks)
      vision.wrong("deepstack_visual_indexes", "a list of blocks");
    is_merged[block.get<size_t>()] = true;
    add_modules(tower, strfmt(R"(visual\.deepstack_merger_list\.{}\.)", turn++),
                strfmt("v.deepstack.{}.", block.get<size_t>()),
                {{"linear_fc1", "fc1"}, {"linear_fc2", "fc2"}, {"norm", "norm"}});
  }
  tower.keys.emplace_back("clip.vision.is_deepstack_layers", is_merged);
  add_frame_kernels(tower, vision);
  tower.rules.insert(tower.rules.end(), {{"visual.patch_embed.proj.bias", "v.patch_embd.bias"},
                                         {"visual.pos_embed.weight", "v.position_embd.weight", nullptr, true}});
  return tower;
}

Tower glm5_tower(const JsonFields& config, const JsonFields& processor) {
  const JsonFields vision = config.within("vision_config");
  vision.one_of("hidden_act", {nullptr, "silu"});
  const TowerSizes sizes = read_tower_sizes(vision, {336, 14, 1024, 4096, 24, 16, 1e-5});
  Tower tower = start_tower(sizes, "clip.projector_type", "glm5v", true);
  expect_clip_pixels(tower);
  const int64_t merged = vision.size("spatial_merge_size", 2, 1, 16);
  add_size(tower, "spatial_merge_size", merged);
  tower.keys.emplace_back("clip.vision.swiglu_clamp", static_cast<float>(vision.number("swiglu_limit", 10)));
  // The processor limits a picture in tokens, and llama.cpp in pixels.
  const int64_t side = vision.size("patch_size", sizes.patch, 1, 64) * merged, most_tokens = INT32_MAX / (side * side);
  add_size(tower, "image_min_pixels", processor.size("min_image_tokens", 16, 1, most_tokens) * side * side);
  add_size(tower, "image_max_pixels", processor.size("max_image_tokens", 8000, 1, most_tokens) * side * side);
  add_modules(tower, R"(visual\.blocks\.(\d+)\.)", "v.blk.$1.",
              {{"norm1", "ln1"},
               {"norm2", "ln2"},
               {"attn.qkv", "attn_qkv"},
               {"attn.q_norm", "attn_q_norm"},
               {"attn.k_norm", "attn_k_norm"},
               {"attn.proj", "attn_out"},
               {"mlp.gate_proj", "ffn_gate"},
               {"mlp.up_proj", "ffn_up"},
               {"mlp.down_proj", "ffn_down"}});
  add_modules(tower, "visual.", "",
              {{"post_layernorm", "v.post_ln"},
               {"downsample", "mm.patch_merger"},
               {"merger.proj", "mm.model.fc"},
               {"merger.post_projection_norm", "mm.post_norm"},
               {"merger.gate_proj", "mm.gate"},
               {"merger.up_proj", "mm.up"},
               {"merger.down_proj", "mm.down"}});
  add_frame_kernels(tower, vision);
  tower.rules.push_back({"visual.patch_embed.proj.bias", "v.patch_embd.bias"});
  return tower;
}

Tower pixtral_tower(const JsonFields& config) {
  const JsonFields vision = config.within("vision_config");
  vision.one_of("model_type", {nullptr, "pixtral"});
  const TowerSizes sizes = read_tower_sizes(vision, {1024, 16, 1024, 4096, 24, 16, 1e-5});
  Tower tower = start_tower(sizes, "clip.projector_type", "pixtral",
                            vision.one_of("hidden_act", {nullptr, "gelu", "silu"}) == "silu");
  expect_clip_pixels(tower);
  tower.separator_token = "[IMG_BREAK]";
  add_size(tower, "spatial_merge_size", config.size("spatial_merge_size", 2));
  const std::string blocks = R"(vision_tower\.transformer\.layers\.(\d+)\.)";
  add_modules(tower, blocks, "v.blk.$1.",
              {{"attention_norm", "ln1"},
               {"ffn_norm", "ln2"},
               {"attention.v_proj", "attn_v"},
               {"attention.o_proj", "attn_out"},
               {"feed_forward.gate_proj", "ffn_gate"},
               {"feed_forward.up_proj", "ffn_up"},
               {"feed_forward.down_proj", "ffn_down"}});
  add_modules(tower, "vision_tower.", "v.", {{"ln_pre", "pre_ln"}, {"patch_conv", "patch_embd"}});
  add_modules(tower, "multi_modal_projector.", "mm.", {{"linear_1", "1"}, {"linear_2", "2"}, {"norm", "input_norm"}});
  // llama.cpp's rotary positions pair neighbours, and those of transformers the two halves of a head.
  const auto paired = [heads = sizes.heads](const Tensor& rows) {
    return rows.unflatten(0, {heads, 2, -1}).transpose(1, 2).flatten(0, 2);
  };
  tower.rules.insert(tower.rules.end(), {{blocks + R"(attention\.([qk])_proj\.(\w+))", "v.blk.$1.attn_$2.$3", paired},
                                         {"multi_modal_projector.patch_merger.merging_layer.weight",
                                          "mm.patch_merger.weight", nullptr, true}});
  return tower;
}

}  // namespace

Tower describe_tower(const Checkpoint& source, const JsonFields& processor) {
  const JsonFields config(*source.json, "config.json", "use the one that came with the weights");
  const std::string& family = source.config.family;
  if (family == "gemma3") return gemma3_tower(config, processor);
  if (family == "gemma4") return gemma4_tower(config);
  if (family == "gemma4_unified") return gemma4_unified_tower(config);
  if (family == "qwen2_5_vl") return qwen25_tower(config);
  if (family == "qwen3_vl" || family.starts_with("qwen3_5") || family.starts_with("qwen4")) return qwen_tower(config);
  if (family == "glm5_next") return glm5_tower(config, processor);
  if (family == "mistral3") return pixtral_tower(config);
  refuse("the tower of {} is not known", family);
}

}  // namespace vqround
