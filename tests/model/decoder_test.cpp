#include "model/decoder.h"

#include "model/sampling.h"
#include "support/tensors.h"

namespace vqround {
namespace {

TEST(Decoder, TheCacheGivesTheStatesOfOneWholePass) {
  for (const char* family : {"llama", "mistral", "qwen3", "opt"}) {
    const Decoder model = load_decoder(tiny_checkpoint(family));
    const Tensor tokens = whole_numbers({2, 14}, 96, 1).to(at::kLong);
    std::vector<KvCache> caches(2);
    for (KvCache& cache : caches)
      cache = {at::empty({2, model.config->kv_heads, 14, 8}), at::empty({2, model.config->kv_heads, 14, 8})};
    std::vector<Tensor> parts;
    for (const auto& [begin, end] : {std::pair{0, 3}, {3, 4}, {4, 13}, {13, 14}}) {
      parts.push_back(model.hidden(tokens.slice(1, begin, end), model.pass(begin, end - begin, at::kCPU), &caches));
    }
    EXPECT_TRUE(is_close(at::cat(parts, 1), model.hidden(tokens), 1e-5)) << family;
  }
}

TEST(Linear, TilesGiveTheWholeProductAndItsGradient) {
  const Tensor weight = normal({1100, 2100}, 1).to(at::kBFloat16);
  const Tensor x = normal({2, 3, 2100}, 2).requires_grad_();
  const Tensor y = float_linear(weight)->forward(x, at::kFloat);
  const Tensor y_gradient = normal(y.sizes(), 3);
  y.backward(y_gradient);
  EXPECT_TRUE(is_close(y, x.matmul(weight.to(at::kFloat).t()), 1e-5));
  EXPECT_TRUE(is_close(x.grad(), y_gradient.matmul(weight.to(at::kFloat)), 1e-5));
}

TEST(Sampling, FollowsTheModelsDistribution) {
  const Decoder model = load_decoder(tiny_checkpoint("llama"));
  constexpr int64_t draws = 20000;
  const Tensor windows = own_text_windows(model, 5, draws, 2, 0);
  const Tensor expected = model.logits(model.hidden(windows.slice(0, 0, 1)))[0][0].softmax(0);
  EXPECT_TRUE(is_close(windows.select(1, 0), at::ones({draws}) * 5, 0));
  const Tensor deviations = (windows.select(1, 1).bincount({}, 96) - expected * draws) / (expected * draws).sqrt();
  EXPECT_LT(deviations.abs().max().item<double>(), 4.5);
}

}  // namespace
}  // namespace vqround
