#include "mix/allocation.h"

#include "base/random.h"
#include "mix/costs.h"
#include "mix/options.h"
#include "support/tensors.h"

namespace vqround {
namespace {

/// One matrix for each of `weights`, whose bytes are its weights times its bits.
double uniform_cost(const MatrixSpec& matrix, const GridOptions& own) {
  return matrix.weights() * std::pow(0.25, own.bits);
}

ByteBudget budget_for(const std::vector<int64_t>& weights, uint64_t bytes) {
  ByteBudget budget = {{}, bytes};
  for (const int64_t count : weights) {
    const MatrixSpec matrix = {{0, std::ssize(budget.groups)}, "", count, 1};
    MatrixGroup& group = budget.groups.emplace_back(MatrixGroup{{matrix}, {}});
    for (const GridOptions& own : candidate_grids({}, matrix, {}))
      group.choices.push_back({own, static_cast<uint64_t>(count * own.bits)});
  }
  return budget;
}

TEST(Allocation, StaysWithinTheBudgetAndLeavesNoStepThatFits) {
  Random random(1, "allocation");
  for (int round = 0; round < 200; ++round) {
    std::vector<int64_t> weights(1 + random.next() % 12);
    for (int64_t& count : weights) count = 1 + static_cast<int64_t>(random.next() % 100);
    ByteBudget budget = budget_for(weights, 0);
    budget.bytes = budget.least_bytes() + random.next() % (4 * budget.least_bytes());
    const Tensor importance = normal({std::ssize(weights)}, round).mul(3).exp();
    const GridOptions grid = share_bytes({}, budget, [&](const MatrixSpec& matrix, const GridOptions& own) {
      return importance[matrix.id.index].item<double>() * uniform_cost(matrix, own);
    });
    auto room = static_cast<int64_t>(budget.bytes);
    for (int64_t i = 0; i < std::ssize(weights); ++i) room -= weights[i] * grid.of({0, i}).bits;
    ASSERT_GE(room, 0);
    for (int64_t i = 0; i < std::ssize(weights); ++i) {
      const int64_t bits = grid.of({0, i}).bits;
      EXPECT_TRUE(bits == 8 || weights[i] * (bits == 4 ? 4 : 1) > room) << round;
    }
  }
}

TEST(Allocation, FourTimesTheCostEarnsOneBit) {
  const GridOptions grid = share_bytes({}, budget_for({10, 10, 10}, 90), [](const auto& matrix, const auto& own) {
    return std::pow(4.0, matrix.id.index) * uniform_cost(matrix, own);
  });
  for (const int64_t index : {0, 1, 2}) EXPECT_EQ(grid.of({0, index}).bits, 2 + index);
}

double measured_kl(const Decoder& exact, const Decoder& rounded, const Tensor& tokens) {
  const Tensor wanted = exact.logits(exact.hidden(tokens)).log_softmax(2);
  const Tensor actual = rounded.logits(rounded.hidden(tokens)).log_softmax(2);
  return (wanted.exp() * (wanted - actual)).sum(2).mean().item<double>();
}

TEST(Costs, PredictTheKlOfRoundingEachMatrixAlone) {
  const Decoder model = load_decoder(tiny_checkpoint("llama", R"({"intermediate_size": 64})"));
  const Tensor tokens = whole_numbers({64, 16}, 96, 1).to(at::kLong);
  const ProcessGroup alone(at::kCPU);
  const auto collector = curvature_collector(*model.config, {tokens}, alone);
  GradientPass{{tokens}, 0, 1, alone}.run(model, {collector.get()});
  Curvature curvature;
  for (const auto& [name, lazy] : collector->finish()) curvature.tensors[name] = lazy.part(0);
  HiddenStates states(model, {}, HiddenStates::Follow::exact, SpillAllocator(at::kCPU, {}, {}), alone);
  const GridOptions own = GridOptions{.type = GridType::q5_0}.of({});
  const Candidates candidates = {own, MixOptions().types};
  Costs costs = block_costs(model, curvature, states, candidates, {});
  costs.tensors.merge(embedding_costs(model, curvature, candidates, {}, at::kCPU).tensors);

  const EmbeddingSolver nearest({}, {}, at::kCPU);
  double predicted = 0, measured = 0;
  const auto expect_near = [&](const MatrixSpec& matrix, const Decoder& rounded) {
    // The estimate leaves out how the errors of different tokens add up, which matters most for the values.
    const double kl = measured_kl(model, rounded, tokens);
    EXPECT_LT(std::abs(std::log(costs.of(matrix, own) / kl)), std::log(2.5)) << matrix.name;
    predicted += costs.of(matrix, own);
    measured += kl;
  };
  for (const MatrixSpec& matrix : all_matrices(*model.config)) {
    Decoder rounded = model;
    rounded[matrix.id].weight = quantized_linear(nearest.round(rounded[matrix.id].weight->matrix(), own));
    expect_near(matrix, rounded);
  }
  for (const MatrixSpec& embedding : token_embeddings(*model.config))
    expect_near(embedding,
                with_embeddings(model, {{embedding.id, nearest.round(embedding_of(model, embedding).matrix(), own)}}));
  EXPECT_NEAR(predicted / measured, 1, 0.25);
}

}  // namespace
}  // namespace vqround
