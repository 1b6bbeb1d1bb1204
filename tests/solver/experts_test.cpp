#include "model/nn/experts.h"

#include "solver/blocks.h"
#include "support/tensors.h"

namespace vqround {
namespace {

/// The branch of experts of a tiny Qwen3, and states that are before it.
class ExpertHessians : public testing::Test {
 protected:
  /// What the walk shows of the matrix `wanted`: the diagonal of its Hessian, and the matrix with its correction.
  std::pair<Tensor, Tensor> walked(int64_t wanted, const Tensor& exact, const Tensor& rounded) {
    const InitOptions options = {.compensate = true, .inputs = Inputs::quantized_model, .damping = 0, .drift = 1};
    HiddenStates states(model, {at::zeros({20, 50}, at::kLong)}, HiddenStates::Follow::both,
                        SpillAllocator(at::kCPU, {}, {}), ProcessGroup(at::kCPU));
    states.update([&](int64_t, HiddenBatch& batch) { batch = {exact.view({20, 50, 32}), rounded.view({20, 50, 32})}; });
    std::pair<Tensor, Tensor> found;
    const auto factorized = [&](Tensor upper, const Tensor&) { return factorize(std::move(upper), options); };
    const TaskVisitor task = [&](const SolverTask& own) {
      if (std::ranges::count(own.matrices, wanted) > 0)
        found = {own.hessian->diagonal[0], own.corrected(weight(wanted).unsqueeze(0), 0, 0)[0]};
    };
    walk_experts({states, options, block, block, factorized, task}, branch);
    return found;
  }

  Tensor weight(int64_t index) const { return block.matrices[index].weight->matrix(); }

  /// Each token's weight for the first expert [T, 1], which is 0 if it goes elsewhere.
  Tensor first_experts_weights(const Tensor& rows) const {
    const Routes routes = route(block, experts, rows, block.read(branch, rows));
    return (routes.weights * (routes.experts == 0)).sum(1, true);
  }

  const Decoder model = load_decoder(tiny_checkpoint("qwen3_moe"));
  const Block& block = model.blocks[0];
  const BranchSpec& branch = block.spec().branches[1];
  const ExpertsSpec& experts = *branch.experts();
  const ExpertSpec& first = experts.routed[0];
  const Tensor stream = normal({1000, 32}, 1);
};

TEST_F(ExpertHessians, ComeFromTheRoutedTokensAndAsManyAverageOnesAsThereAreInputs) {
  const Tensor x = block.read(branch, stream);
  const Tensor all_weights = x.mm(block.constants[experts.router].t()).softmax(1);
  const Tensor mean_square = std::get<0>(all_weights.topk(2, 1)).square().mean();
  const Tensor own = all_weights.narrow(1, 0, 1) * (first_experts_weights(stream) > 0);
  const Tensor expected = (x * own).square().sum(0) + 32 * mean_square * x.square().mean(0);
  EXPECT_TRUE(is_close(walked(first.up, stream, stream).first, expected, 1e-4));
}

TEST_F(ExpertHessians, TokensThatTheFloatModelSendsElsewhereCorrectNoDrift) {
  const Tensor other = normal({1000, 32}, 2);
  const Tensor is_shared = (first_experts_weights(other) > 0) & (first_experts_weights(stream) > 0);
  ASSERT_GT(((first_experts_weights(other) > 0) & ~is_shared).sum().item<int64_t>(), 50);
  for (const int64_t matrix : {first.gate.value(), first.down}) {
    EXPECT_TRUE(is_close(walked(matrix, stream, at::where(is_shared, stream, other)).second, weight(matrix), 1e-4));
    EXPECT_FALSE(is_close(walked(matrix, stream, other).second, weight(matrix), 0.1));
  }
}

class CountingLinear final : public Linear {
 public:
  CountingLinear(std::shared_ptr<const Linear> inner, int64_t& reads)
      : Linear(inner->outputs(), inner->inputs()), inner_(std::move(inner)), reads_(reads) {}

  Tensor rows(int64_t first, int64_t count, ScalarType type) const override {
    ++reads_;
    return inner_->rows(first, count, type);
  }
  std::shared_ptr<const Linear> to(Device /*device*/) const override { return shared_from_this(); }

 private:
  std::shared_ptr<const Linear> inner_;
  int64_t& reads_;
};

TEST(Experts, APassDecodesOnlyThoseThatItUses) {
  Decoder model = load_decoder(tiny_checkpoint("qwen3_moe"));
  int64_t reads = 0;
  for (const MatrixSpec& matrix : all_matrices(*model.config)) {
    if (matrix.expert()) model[matrix.id].weight = std::make_shared<CountingLinear>(model[matrix.id].weight, reads);
  }
  model.hidden(at::ones({1, 1}, at::kLong));
  EXPECT_EQ(reads, 2 * 2 * 3);  // Blocks, chosen experts, matrices.
}

}  // namespace
}  // namespace vqround
