#include <ggml.h>

#include "export/gguf/blocks.h"
#include "rounding/soft_linear.h"
#include "solver/columns.h"
#include "support/tensors.h"

namespace vqround {
namespace {

BlockType type_for(const GridOptions& grid, int64_t inputs = 512) {
  return smallest_block_type({Format::gguf, grid}, {{}, "layer", 32, inputs});
}

TEST(GgufBlocks, EachGridTakesTheSmallestTypeThatHoldsIt) {
  using enum GgmlType;
  struct Row {
    int64_t bits;
    bool symmetric;
    GgmlType at_32, at_64, at_256;
  };
  for (const Row& row :
       {Row{2, true, q4_0, q2_0, q2_0}, Row{2, false, q4_0, q4_0, q2_k}, Row{3, true, q4_0, q4_0, q3_k},
        Row{3, false, q4_0, q4_0, q4_0}, Row{4, true, q4_0, q4_0, q4_0}, Row{4, false, q5_0, q5_0, q4_k},
        Row{8, true, q8_0, q8_0, q8_0}}) {
    SCOPED_TRACE(testing::Message() << row.bits << " bits, symmetric " << row.symmetric);
    EXPECT_EQ(type_for({row.bits, 32, row.symmetric}).id, row.at_32);
    EXPECT_EQ(type_for({row.bits, 64, row.symmetric}).id, row.at_64);
    EXPECT_EQ(type_for({row.bits, 256, row.symmetric}).id, row.at_256);
    EXPECT_EQ(type_for({row.bits, 0, row.symmetric}).id, row.at_256);
    EXPECT_EQ(type_for({row.bits, 0, row.symmetric}, 576).id, row.at_64);
  }
}

// The gguf package decodes the other types of integer grids in tests/interop, but lacks this one.
TEST(GgufBlocks, TwoBitSymmetricBlocksNegateTheScaleAndReverseTheCodes) {
  std::vector<uint8_t> codes(128, 2);
  codes[0] = 0, codes[1] = 1, codes[3] = 3, codes[127] = 0;
  const Grid grid = {2, true, at::tensor({1.0F, 0x1p-24F}).view({1, 2}), at::ones({1, 2}) * 2};

  std::vector<uint8_t> expected(36, 0b01'01'01'01);
  expected[0] = 0x00, expected[1] = 0xbc, expected[2] = 0b00'01'10'11;
  expected[18] = 0x01, expected[19] = 0x80, expected[35] = 0b11'01'01'01;
  EXPECT_EQ(encode_blocks(type_for({2, 64, true}), {grid, at::tensor(codes).view({1, -1})}), expected);
}

/// Weights [16, 512]. Each kind of awkward group has a row to itself, and lies among the others in the last eight.
Tensor awkward_weights(uint64_t seed) {
  const Tensor usual = normal({16, 16, 32}, seed) * 0.05;
  const Tensor level = normal({16, 16, 1}, seed + 1).expand_as(usual);
  const Tensor kinds =
      at::stack({usual, usual * 0, level, usual * 1e6, usual * 1e15, usual * 1e-9, -usual.abs() - 1, usual.abs() + 1});
  const Tensor chosen =
      at::cat({at::arange(8).view({8, 1}).expand({8, 16}), whole_numbers({8, 16}, 8, seed + 2).to(at::kLong)});
  return kinds.gather(0, chosen.view({1, 16, 16, 1}).expand({1, 16, 16, 32})).view({16, 512});
}

/// A layer as tuning might leave it: solved, and then with its codebook and its scales moved at random.
SoftLayer tuned_layer(const Tensor& weight, const GridOptions& grid, uint64_t seed) {
  const Tensor x = normal({64, weight.size(1)}, seed);
  const InitOptions init = {.damping = 0.1, .order = true, .sweeps = 1};
  const Hessian hessian = factorize(x.t().mm(x), init, ordering_for(grid));
  const Rounded start = solve_columns(weight, hessian, fit_grid(weight, at::ones({weight.size(1)}), grid, {}), init);
  const auto form = make_parameterization(Learned::codebook, {16, 4, 1, false, true});
  SoftLayer layer = grid.traits().is_lattice()
                        ? soft_layer({start.grid, harden(start).codes}, nullptr, {}, true, at::kCPU)
                        : soft_layer(start, form, form->fit(latent_of(start), seed), true, at::kCPU);
  if (layer.form) layer.parameters[0] = normal({16, 4}, seed + 1) * 0.2;
  if (grid.traits().has_tunable_scales()) layer.log_scale = normal(start.grid.scale.sizes(), seed + 2) * 0.1;
  layer.fixed.straight_through = true;
  return layer;
}

TEST(GgufBlocks, GgmlDecodesTheTunedWeightsOfEveryTypeBitForBit) {
  for (const GridTraits& traits : grid_types()) {
    if (traits.is_configurable()) continue;
    const BlockType type = block_type(traits.type);
    const ggml_type_traits& oracle = *ggml_get_type_traits(static_cast<ggml_type>(type.id));
    EXPECT_STRCASEEQ(oracle.type_name, std::string(traits.name).c_str());
    for (uint64_t seed = 0; seed < 40; seed += 10) {
      SCOPED_TRACE(testing::Message() << traits.name << ", seed " << seed);
      const SoftLayer layer = tuned_layer(awkward_weights(seed), {.search = seed > 0, .type = traits.type}, seed + 3);
      const Tensor tuned = soft_linear(layer)->matrix();
      const std::vector<uint8_t> blocks = encode_blocks(type, harden(current_rounding(layer, false)));
      ASSERT_EQ(blocks.size(), ggml_row_size(static_cast<ggml_type>(type.id), tuned.numel()));
      EXPECT_EQ(blocks.size() + (traits.has_matrix_scale() ? 4 : 0),
                matrix_bytes(traits.type, tuned.size(0), tuned.size(1)));

      const Tensor decoded = at::empty(tuned.sizes());
      oracle.to_float(blocks.data(), decoded.data_ptr<float>(), decoded.numel());
      if (traits.has_matrix_scale()) decoded.mul_(layer.grid.scale);
      EXPECT_TRUE(decoded.isfinite().all().item<bool>());
      EXPECT_TRUE(decoded.view(at::kInt).equal(tuned.view(at::kInt)));
    }
  }
}

TEST(GgufBlocks, NearestRoundingLeavesLessErrorThanGgmlsQuantizer) {
  const Tensor weight = normal({32, 512}, 1) * (normal({32, 512}, 2) * 0.3).exp() * 0.05;
  const Tensor importance = at::ones({512});
  for (const GridTraits& traits : grid_types()) {
    if (!traits.is_ggml()) continue;
    const auto id = static_cast<ggml_type>(block_type(traits.type).id);
    std::vector<uint8_t> blocks(matrix_bytes(traits.type, 32, 512));
    ggml_quantize_chunk(id, weight.const_data_ptr<float>(), blocks.data(), 0, 32, 512,
                        importance.const_data_ptr<float>());
    const Tensor theirs = at::empty(weight.sizes());
    ggml_get_type_traits(id)->to_float(blocks.data(), theirs.data_ptr<float>(), theirs.numel());
    const auto [grid, codes] =
        harden(round_nearest(weight, fit_grid(weight, importance, {.search = true, .type = traits.type}, {})));
    const Tensor ours = dequantize(codes, grid);
    EXPECT_LT((ours - weight).norm().item<double>(), (theirs - weight).norm().item<double>()) << traits.name;
  }
}

}  // namespace
}  // namespace vqround
