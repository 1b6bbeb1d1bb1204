#include "model/nn/delta_rule.h"

#include "model/nn/state_space.h"
#include "support/tensors.h"

namespace vqround {
namespace {

using Rule = DeltaOutputs (*)(const DeltaInputs&);

struct Twins {
  Rule chunked, recurrent;
  int64_t key_heads = 3;
  bool decays_by_channel = false;
};

/// The outputs of `rule`, and then the gradients of all its inputs. One head forgets slowly, and one at once.
std::vector<Tensor> results_of(Rule rule, const Twins& kind, int64_t tokens) {
  const auto unit = [&](uint64_t seed) {
    const Tensor x = normal({2, kind.key_heads, tokens, 6}, seed);
    return x / x.norm(2, 3, true);
  };
  const Tensor rates = at::tensor({-0.01F, -1.0F, -80.0F}).view({1, 3, 1, 1});
  const Tensor log_decay = (uniform({2, 3, tokens, kind.decays_by_channel ? 6 : 1}, 4).pow(4) * rates).squeeze(3);
  std::vector<Tensor> all = {
      unit(1), unit(2), normal({2, 3, tokens, 5}, 3), log_decay, uniform({2, 3, tokens}, 5), normal({2, 3, 6, 5}, 6)};
  for (Tensor& input : all) input.requires_grad_();
  const auto [values, state] = rule({all[0], all[1], all[2], all[3], all[4], all[5]});
  ((values * normal(values.sizes(), 7)).sum() + (state * normal(state.sizes(), 8)).sum()).backward();
  std::vector<Tensor> results = {values, state};
  for (const Tensor& input : all) results.push_back(input.grad());
  return results;
}

void expect_twins_agree(const Twins& twins) {
  for (const int64_t tokens : {int64_t{1}, int64_t{7}, delta_chunk, 2 * delta_chunk + 3}) {
    const std::vector<Tensor> found = results_of(twins.chunked, twins, tokens);
    const std::vector<Tensor> expected = results_of(twins.recurrent, twins, tokens);
    for (size_t i = 0; i < found.size(); ++i) EXPECT_TRUE(is_close(found[i], expected[i], 1e-5)) << tokens << " " << i;
  }
}

TEST(DeltaRule, ChunksGiveTheRecurrencesOutputsAndGradients) {
  expect_twins_agree({chunked_delta_rule, recurrent_delta_rule});
}

TEST(DeltaRule, SoTheyDoWithADecayForEachChannel) {
  expect_twins_agree(
      {.chunked = chunked_channel_delta_rule, .recurrent = recurrent_delta_rule, .decays_by_channel = true});
}

TEST(StateSpace, ChunksGiveTheRecurrencesOutputsAndGradients) {
  for (const int64_t key_heads : {1, 3}) expect_twins_agree({chunked_state_space, recurrent_state_space, key_heads});
}

}  // namespace
}  // namespace vqround
