#include <ATen/ops/eye.h>

#include "model/load/tensors.h"
#include "model/nn/floats.h"
#include "support/files.h"
#include "support/tensors.h"
#include "transform/rotation.h"
#include "transform/scale_search.h"
#include "transform/scaling.h"

namespace vqround {
namespace {

Tensor logits_of(const Decoder& model) {
  return model.logits(model.hidden(whole_numbers({2, 20}, 96, 1).to(at::kLong)));
}

/// The families, and those of OPT's variants, whose residual stream can be rotated.
const std::vector<std::pair<std::string, std::string>> exact_models = {
    {"llama", "{}"},
    {"llama", R"({"tie_word_embeddings": true, "attention_bias": true, "mlp_bias": true, "hidden_act": "gelu"})"},
    {"mistral", R"({"hidden_size": 36, "head_dim": 6})"},
    {"qwen2", "{}"},
    {"qwen3", "{}"},
    {"qwen3_moe", "{}"},
    {"qwen3_5_moe_text", R"({"layer_types": ["full_attention", "linear_attention"]})"},
    {"phi3", R"({"partial_rotary_factor": 0.5})"},
    {"opt", "{}"},
    {"opt", R"({"enable_bias": false, "activation_function": "gelu"})"},
    {"opt", R"({"word_embed_proj_dim": 16})"},
    {"opt", R"({"layer_norm_elementwise_affine": false, "_remove_final_layer_norm": true})"}};

const std::vector<std::pair<std::string, std::string>> other_models = {
    {"opt", R"({"do_layer_norm_before": false})"},
    {"gemma3_text", R"({"attention_bias": true})"},
    {"gemma4_text", "{}"},
    {"gemma4_text", R"({"attention_k_eq_v": true})"}};

Decoder rotated_decoder(const Checkpoint& original, double tie_tolerance = 0) {
  const Rotation rotation(original, 3, at::kCPU, tie_tolerance);
  Checkpoint rotated = original;
  rotated.config = rotated_config(original.config, tie_tolerance);
  for (int64_t part = -1; part < original.config.block_count(); ++part) {
    for (const auto& [name, values] : part < 0 ? rotation.outside_blocks() : rotation.block(part)) {
      rotated.tensors[name] = as_stored(values);
    }
  }
  return load_decoder(rotated);
}

bool has_moved(Decoder before, Decoder after, MatrixId id) {
  return !is_close(after[id].weight->matrix(), before[id].weight->matrix(), 0.1);
}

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
    const Decoder before = load_decoder(original);
    const Decoder after = rotated_decoder(original);
    EXPECT_TRUE(is_close(logits_of(after), logits_of(before), 2e-5)) << family << changes;
    for (const MatrixSpec& matrix : all_matrices(original.config)) EXPECT_TRUE(has_moved(before, after, matrix.id));
  }
}

TEST(Rotation, KeepsATiedHeadExactAndChangesTheEmbeddingWithinTheTolerance) {
  for (const char* family : {"llama", "opt"}) {
    const Checkpoint original = tiny_checkpoint(family, R"({"tie_word_embeddings": true})");
    Decoder before = load_decoder(original);
    const Decoder after = rotated_decoder(original, 0.1);
    EXPECT_TRUE(after.config->tied && has_moved(before, after, {0, llama::query}));
    EXPECT_FALSE(is_close(logits_of(after), logits_of(before), 1e-3));
    const Tensor ratios = (before.final_norm.gain / after.final_norm.gain);
    EXPECT_LE((ratios - 1).abs().max().item<double>(), 0.1 + 1e-6);
    before.embedding = float_linear(before.embedding->matrix() * ratios);
    EXPECT_TRUE(is_close(logits_of(after), logits_of(before), 2e-5)) << family;
  }
}

TEST(Rotation, GroupsEveryChannelOnceWhateverTheGains) {
  for (uint64_t seed = 0; seed < 8; ++seed) {
    const Tensor gains = (normal({700}, seed) * std::pow(0.3, seed) + 1).to(at::kDouble);
    gains.narrow(0, 0, 3).zero_();
    const auto [groups, even] = even_gains(gains, 0.03);
    EXPECT_TRUE(((gains - even).abs() <= 0.03 * even.abs()).all().item<bool>()) << seed;
    const Tensor identity = at::eye(700, at::kDouble), q = StreamRotation(groups, true, seed, at::kCPU).apply(identity);
    EXPECT_TRUE(is_close(q.t().mm(even.diag()).mm(q), even.diag(), 1e-12)) << seed;
    EXPECT_TRUE(is_close(q.sum(0), at::ones({700}), 1e-12)) << seed;
  }
}

TEST(Rotation, TurnsOnlyTheValuesWhereTheStreamCannotBeTurned) {
  for (const auto& [family, changes] : other_models) {
    const Checkpoint original = tiny_checkpoint(family, changes);
    const Decoder before = load_decoder(original);
    const Decoder after = rotated_decoder(original);
    EXPECT_NE(stream_rotation_obstacle(original.config), "");
    EXPECT_TRUE(is_close(logits_of(after), logits_of(before), 5e-5)) << family << changes;
    EXPECT_TRUE(has_moved(before, after, {0, llama::value}) && !has_moved(before, after, {0, llama::query}));
    EXPECT_TRUE(after.config->tied);
  }
}

TEST(Scaling, LeavesTheLogitsUnchangedAlsoOnceFoldedIntoTheFloats) {
  auto models = exact_models;
  models.insert(models.end(), other_models.begin(), other_models.end());
  for (const auto& [family, changes] : models) {
    const Decoder before = load_decoder(tiny_checkpoint(family, changes));
    Decoder scaled = before;
    Decoder folded = before;
    for (const Block& block : before.blocks) {
      ChannelScales scales = neutral_scales(block.spec(), at::kCPU);
      for (auto& [matrix, factors] : scales) factors = normal(factors.sizes(), matrix);
      scaled.blocks[block.index] = rescaled(block, scales);
      Block& plain = folded.blocks[block.index] = with_floats(block, floats_of(scaled.blocks[block.index], at::kFloat));
      for (const MatrixSpec& matrix : block.spec().matrices)
        plain.matrices[matrix.id.index].weight = scaled[matrix.id].weight;
    }
    EXPECT_TRUE(is_close(logits_of(scaled), logits_of(before), 5e-5)) << family << changes;
    EXPECT_TRUE(is_close(logits_of(folded), logits_of(before), 5e-5)) << family << changes;
    // Scaling cannot pass through Gemma 4's norm of the values, nor through a GELU without a gate.
    const int64_t writer = before.config->blocks[0].branches[family == "gemma4_text" ? 1 : 0].writer.value();
    EXPECT_TRUE(has_moved(before, scaled, {0, writer})) << family << changes;
  }
}

/// A block whose matrices each have a few columns of huge weights.
Block with_outlier_columns(Block block) {
  for (Projection& projection : block.matrices) {
    const Tensor weight = projection.weight->matrix().clone();
    weight.slice(1, 0, {}, 11).mul_(4);
    projection.weight = float_linear(weight);
  }
  return block;
}

TEST(ScaleSearch, KeepsTheFunctionAndLowersTheErrorOfRounding) {
  const GridOptions grid = {3, 0, false, true};
  for (const char* family : {"llama", "opt", "phi3", "gemma3_text"}) {
    Decoder before = load_decoder(tiny_checkpoint(family));
    Decoder after = before;
    for (Block& block : before.blocks) {
      block = with_outlier_columns(block);
      after.blocks[block.index] = search_column_scales(block, grid, {}, at::kFloat, ProcessGroup(at::kCPU)).block;
    }
    EXPECT_TRUE(is_close(logits_of(after), logits_of(before), 2e-4)) << family;
    // Each error is taken back to the weight's first scale, where the two can be compared.
    const MatrixId id = {0, before.config->blocks[0].branches[0].readers[0]};
    const Tensor weight = before[id].weight->matrix();
    const auto error = [&](const Tensor& scaled) {
      const Grid fitted = fit_grid(scaled, at::ones({scaled.size(1)}), grid, {});
      const Tensor rounded = dequantize(nearest_codes(scaled, fitted), fitted);
      return (rounded * (weight / scaled) - weight).square().sum().item<double>();
    };
    EXPECT_LT(error(after[id].weight->matrix()), 0.8 * error(weight)) << family;
  }
}

TEST(ScaleSearch, GainsAreExactInTheModelsTypeAndGroupsAreLeftAlone) {
  const Decoder before = load_decoder(tiny_checkpoint("llama"));
  const Block block = with_outlier_columns(before.blocks[0]);
  const ScaledBlock scaled =
      search_column_scales(block, {3, 0, false, true}, {}, at::kBFloat16, ProcessGroup(at::kCPU));
  const auto queries = [](const Block& of) {
    return of.matrices[llama::query](of.read(of.spec().branches[0], normal({1, 5, of.config->hidden}, 1)), at::kFloat);
  };
  EXPECT_TRUE(is_close(queries(scaled.block), queries(block), 1e-4));
  ASSERT_FALSE(scaled.floats.empty());
  for (const auto& [name, values] : scaled.floats) EXPECT_TRUE(is_close(values.to(at::kBFloat16), values, 0)) << name;
  EXPECT_TRUE(search_column_scales(block, {3, 16}, {}, at::kFloat, ProcessGroup(at::kCPU)).floats.empty());
}

}  // namespace
}  // namespace vqround
