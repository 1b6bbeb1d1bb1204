#include <ATen/ops/eye.h>

#include "model/floats.h"
#include "model/stored.h"
#include "support/files.h"
#include "support/tensors.h"
#include "transform/rotation.h"
#include "transform/scaling.h"

namespace vqround {
namespace {

Tensor logits_of(const Decoder& model) {
  return model.logits(model.hidden(whole_numbers({2, 20}, 96, 1).to(at::kLong)));
}

/// Every family, and OPT's variants whose norms come first.
const std::vector<std::pair<std::string, std::string>> exact_models = {
    {"llama", "{}"},
    {"llama", R"({"tie_word_embeddings": true, "attention_bias": true, "mlp_bias": true, "hidden_act": "gelu"})"},
    {"mistral", R"({"hidden_size": 36, "head_dim": 6})"},
    {"qwen2", "{}"},
    {"qwen3", "{}"},
    {"opt", "{}"},
    {"opt", R"({"enable_bias": false, "activation_function": "gelu"})"},
    {"opt", R"({"word_embed_proj_dim": 16})"},
    {"opt", R"({"layer_norm_elementwise_affine": false, "_remove_final_layer_norm": true})"}};

TEST(Orthogonal, IsOrthogonalAndHadamardWhereTheSizeAllows) {
  for (const auto& [size, is_hadamard] : {std::pair{1, true},
                                          {2, true},
                                          {256, true},
                                          {576, true},
                                          {768, true},
                                          {80, true},
                                          {56, true},
                                          {6, false},
                                          {45, false}}) {
    const Tensor identity = at::eye(size, at::kDouble);
    const Tensor q = Orthogonal(size, false, Random(1), at::kCPU).apply(identity);
    EXPECT_TRUE(is_close(q.mm(q.t()), identity, 1e-12)) << size;
    EXPECT_EQ(static_cast<bool>(is_close(q.abs(), at::ones({size, size}, at::kDouble) / std::sqrt(size), 1e-12)),
              is_hadamard)
        << size;

    const Tensor fixing = Orthogonal(size, true, Random(1), at::kCPU).apply(identity);
    EXPECT_TRUE(is_close(fixing.mm(fixing.t()), identity, 1e-12)) << size;
    EXPECT_TRUE(is_close(fixing.sum(0), at::ones({size}), 1e-12)) << size;
  }
}

TEST(Rotation, LeavesTheLogitsUnchanged) {
  for (const auto& [family, changes] : exact_models) {
    const Checkpoint original = tiny_checkpoint(family, changes);
    const Rotation rotation(original, 3, at::kCPU);
    Checkpoint rotated = original;
    rotated.config = rotated_config(original.config);
    for (const Tensors& part : {rotation.block(0), rotation.block(1), rotation.outside_blocks()}) {
      for (const auto& [name, values] : part) rotated.tensors[name] = as_stored(values);
    }
    const Decoder before = load_decoder(original);
    const Decoder after = load_decoder(rotated);
    EXPECT_TRUE(is_close(logits_of(after), logits_of(before), 2e-5)) << family << changes;
    for (const MatrixSpec& layer : block_layers(original.config, 1)) {
      EXPECT_FALSE(is_close(after.blocks[1][layer.id.role].weight->matrix(),
                            before.blocks[1][layer.id.role].weight->matrix(), 0.1));
    }
  }
}

TEST(Rotation, IsRefusedWhereTheStreamItselfIsNormalized) {
  const ModelConfig config = tiny_checkpoint("opt", R"({"do_layer_norm_before": false})").config;
  EXPECT_THAT(refusal([&] { check_rotation(config); }), testing::HasSubstr("transform.rotate=false"));
}

TEST(Scaling, LeavesTheLogitsUnchangedAlsoOnceFoldedIntoTheFloats) {
  auto models = exact_models;
  models.emplace_back("opt", R"({"do_layer_norm_before": false})");
  for (const auto& [family, changes] : models) {
    const Decoder before = load_decoder(tiny_checkpoint(family, changes));
    Decoder scaled = before;
    Decoder folded = before;
    for (const Block& block : before.blocks) {
      ChannelScales scales = neutral_scales(*block.config, at::kCPU);
      for (auto& [role, factors] : scales) factors = normal(factors.sizes(), static_cast<uint64_t>(role));
      scaled.blocks[block.index] = rescaled(block, scales);
      Block& plain = folded.blocks[block.index] = with_floats(block, floats_of(scaled.blocks[block.index], at::kFloat));
      for (size_t role = 0; role < role_count; ++role)
        plain.projections[role].weight = scaled.blocks[block.index].projections[role].weight;
    }
    EXPECT_TRUE(is_close(logits_of(scaled), logits_of(before), 2e-5)) << family << changes;
    EXPECT_TRUE(is_close(logits_of(folded), logits_of(before), 2e-5)) << family << changes;
    EXPECT_FALSE(is_close(scaled.blocks[0][Role::output].weight->matrix(),
                          before.blocks[0][Role::output].weight->matrix(), 0.1));
  }
}

}  // namespace
}  // namespace vqround
