#include "solver/blocks.h"

#include "device/transfer.h"
#include "kernels/products.h"
#include "solver/rounder.h"
#include "statistics/balance.h"
#include "statistics/routed_tokens.h"

namespace vqround {
namespace {

Tensor token_rows(const Tensor& activations) { return activations.flatten(0, 1); }

/// The token rows, each times its factor if there are any.
Tensor weighted_rows(const Tensor& activations, const Tensor& factors) {
  return factors.defined() ? token_rows(activations) * factors : token_rows(activations);
}

/// What a branch makes of some tokens in the float model: its writer's output, and the stream with that added.
struct BranchOutput {
  Tensor written, sum;
};

/// A norm after the writer makes its errors count relative to its own output, before they reach the stream.
Tensor writer_balance(const BranchSpec& branch, const BranchOutput& output) {
  const Tensor factor = token_balance(token_rows(output.sum));
  return branch.output_norm ? factor * token_balance(token_rows(output.written)) : factor;
}

}  // namespace

Initializer::Initializer(HiddenStates& states, GridOptions grid, const InitOptions& options, ScaleTypes scale_types)
    : states_(states),
      grid_(std::move(grid)),
      options_(options),
      scale_types_(std::move(scale_types)),
      device_(states.processes().device()) {}

HiddenStates::Follow Initializer::states_for(const InitOptions& options) {
  if (options.inputs == Inputs::float_model) return HiddenStates::Follow::exact;
  return options.drift > 0 ? HiddenStates::Follow::both : HiddenStates::Follow::rounded;
}

RoundedBlock Initializer::round_block(const Block& block, const OutputHessians& outputs) {
  outputs_ = outputs;
  BlockRounder rounder(exact_block_, grid_, options_, scale_types_, outputs, states_.processes());
  const bool reads_rounded = options_.compensate && options_.inputs == Inputs::quantized_model;
  walk_block(block, [&](const SolverTask& task) { rounder.round(task, reads_rounded ? &rounded_block_ : nullptr); });
  outputs_ = {};
  return std::move(rounder).result();
}

void Initializer::walk_block(const Block& block, const TaskVisitor& visit) {
  const NoGradients no_gradients;
  exact_block_ = rounded_block_ = block.to(device_);
  for (const BranchSpec& branch : block.spec().branches) {
    const auto is_copied = [&](int64_t index) { return grid_.copies(block.spec().matrices[index]); };
    if (!options_.compensate) {
      visit_without_hessians(branch, visit);
    } else if (std::ranges::all_of(branch.all_matrices(), is_copied)) {
      visit_without_hessians(branch, visit);
      advance(branch);
    } else if (branch.experts() != nullptr) {
      const auto factorize_sums = [this](Tensor upper, const Tensor& other) {
        return factorized(std::move(upper), other, 1);
      };
      rare_experts_ += walk_experts({states_, options_, exact_block_, rounded_block_, factorize_sums, visit}, branch);
      advance(branch);
    } else {
      walk_readers(branch, nullptr, visit);
      for (const InnerGroup& group : branch.inner) walk_readers(branch, &group, visit);
      walk_writer(branch, visit);
      if (options_.inputs == Inputs::quantized_model) advance_rounded(branch);
    }
  }
  exact_block_ = rounded_block_ = {};
}

void Initializer::visit_without_hessians(const BranchSpec& branch, const TaskVisitor& visit) const {
  for (const int64_t index : branch.all_matrices()) {
    const MatrixSpec& matrix = exact_block_.spec().matrices[index];
    const int64_t step =
        matrix.expert() ? std::max<int64_t>(chunk_rows(matrix.inputs, device_) / matrix.outputs, 1) : 1;
    const int64_t expert = matrix.expert().value_or(0);
    if (expert % step == 0) visit({{index}, matrix.expert() ? std::min(step, matrix.storage.stack.count - expert) : 1});
  }
}

void Initializer::advance(const BranchSpec& branch) {
  states_.update([&](int64_t, HiddenBatch& batch) {
    if (batch.exact.defined()) batch.exact = exact_block_.forward(branch, batch.exact, states_.pass());
    if (batch.rounded.defined()) batch.rounded = rounded_block_.forward(branch, batch.rounded, states_.pass());
  });
}

// With X a layer's inputs in the float model and X̃ those in the rounded one, H = X̃ᵀX̃. Drift correction moves W
// toward the matrix that gives the float model's result from X̃: W + (W(X − X̃)ᵀ + Dᵀ) X̃ H⁻¹, where D is the residual
// stream's own drift for a writer that adds to it plainly, and zero for any other matrix.

void Initializer::walk_readers(const BranchSpec& branch, const InnerGroup* inner, const TaskVisitor& visit) {
  const std::vector<int64_t>& matrices = inner != nullptr ? inner->matrices : branch.readers;
  const auto input_of = [&](const Block& block, const Tensor& state) {
    const Tensor x = block.read(branch, state);
    return inner != nullptr ? block.read_inner(*inner, x, states_.pass()) : x;
  };
  const int64_t size = exact_block_.spec().matrices[matrices.front()].inputs;
  Tensor sum = at::zeros({size, size}, device_);
  const Tensor drift = options_.drift > 0 ? at::zeros({size, size}, device_) : Tensor();
  const ScalarType precision = coarse(states_.pass().precision);
  FirstTokenWeight first_token = first_token_weight(matrices);
  states_.update([&](int64_t, const HiddenBatch& batch) {
    const Tensor input = input_of(rounded_block_, seen_state(batch));
    const Tensor miss = drift.defined() ? input_of(exact_block_, batch.exact) - input : Tensor();
    const Tensor factors = first_token.factors(input, {});
    // Only the first token of each window has another factor than 1. Without a norm, the input is the state itself.
    const auto weighted = [&](const Tensor& own) {
      if (factors.defined()) own.select(1, 0).mul_(factors.view({own.size(0), -1}).narrow(1, 0, 1));
      return token_rows(own);
    };
    const Tensor x = weighted(branch.input_norm ? input : input.clone());
    add_upper_gram(sum, x, precision);
    if (drift.defined()) multiply_add(drift, weighted(miss).t(), x, precision);
  });
  const Hessian hessian = factorized(std::move(sum), drift, first_token.usual_share(states_.processes()));
  const Tensor shift = drift.defined() ? solve(hessian, drift) : drift;
  SolverTask task = {matrices, 1, &hessian};
  if (drift.defined())
    task.corrected = [&](const Tensor& rows, int64_t, int64_t) {
      return rows[0].addmm(rows[0], shift, 1, options_.drift).unsqueeze(0);
    };
  visit(task);
}

void Initializer::walk_writer(const BranchSpec& branch, const TaskVisitor& visit) {
  const int64_t which = branch.writer.value();
  const Projection& writer = exact_block_.matrices[which];
  const Pass& pass = states_.pass();
  const auto mix = [&](const Block& block, const Tensor& state) {
    return block.mix(branch, block.read(branch, state), state, pass);
  };
  const auto finish = [&](const Mixed& mixed) -> BranchOutput {
    const Tensor written = exact_block_.write(branch, mixed.values, pass);
    return {written, exact_block_.add(branch, mixed.state, written)};
  };
  const int64_t size = writer.weight->inputs();
  Tensor sum = at::zeros({size, size}, device_);
  const Tensor wanted = options_.drift > 0 ? at::zeros({writer.weight->outputs(), size}, device_) : Tensor();
  // The corrected matrix is a quotient of the two sums, so their noise becomes its own. An 8-bit grid would show it.
  const bool is_fine = wanted.defined() && grid_.of({exact_block_.index, which}).bits == 8;
  const ScalarType precision = is_fine ? pass.precision : coarse(pass.precision);
  FirstTokenWeight first_token = first_token_weight({which});
  states_.update([&](int64_t index, HiddenBatch& batch) {
    Mixed mixed;
    BranchOutput exact;
    if (batch.exact.defined()) {
      mixed = mix(exact_block_, batch.exact);
      exact = finish(mixed);
      batch.exact = exact_block_.settle(branch, mixed.state, exact.sum);
    }
    if (batch.rounded.defined()) {
      mixed = mix(rounded_block_, batch.rounded);
      batch.rounded = mixed.state;
      keep_input(index, mixed.values);
    }
    const Tensor factor = first_token.factors(
        mixed.values,
        options_.balance ? writer_balance(branch, exact.sum.defined() ? exact : finish(mixed)) : Tensor());
    const Tensor x = weighted_rows(mixed.values, factor);
    add_upper_gram(sum, x, precision);
    if (wanted.defined()) {
      // W X + D, which the writer would have to add to the rounded stream to make it the float one.
      const Tensor stream = lane_of(mixed.state, residual_lane(*exact_block_.config));
      const Tensor output = token_rows(branch.adds_plainly() ? exact.sum - stream : exact.written);
      if (branch.adds_plainly() && branch.output_scale != 1) output.div_(branch.output_scale);
      if (writer.bias.defined()) output.sub_(writer.bias);
      multiply_add(wanted, (factor.defined() ? output.mul_(factor) : output).t(), x, precision);
    }
  });
  const Hessian hessian = factorized(std::move(sum), wanted, first_token.usual_share(states_.processes()));
  // As H is X̃ᵀX̃ + λ, the corrected matrix is also (wanted + λW) H⁻¹.
  SolverTask task = {{which}, 1, &hessian};
  const auto corrected = [&](const Tensor& rows, int64_t, int64_t first) {
    return rows.lerp(solve(hessian, wanted.narrow(0, first, rows.size(1)).addcmul(rows[0], hessian.damping)),
                     options_.drift);
  };
  if (wanted.defined()) task.corrected = corrected;
  visit(task);
}

void Initializer::advance_rounded(const BranchSpec& branch) {
  const Block& block = rounded_block_;
  const Pass& pass = states_.pass();
  states_.update([&](int64_t index, HiddenBatch& batch) {
    const Tensor& state = batch.rounded;
    Tensor x;
    if (index < std::ssize(kept_inputs_)) {
      const int64_t values = state.size(0) * state.size(1) * block.spec().matrices[branch.writer.value()].inputs;
      x = upload(kept_inputs_[index].narrow(0, 0, values), device_).view({state.size(0), state.size(1), -1});
    } else {
      x = block.mix(branch, block.read(branch, state), state, pass).values;
    }
    batch.rounded = block.settle(branch, state, block.add(branch, state, block.write(branch, x, pass)));
  });
}

FirstTokenWeight Initializer::first_token_weight(const std::vector<int64_t>& matrices) const {
  double share = 0;
  for (const int64_t index : matrices) {
    const auto output = outputs_.of(exact_block_.spec().matrices[index]);
    if (output && options_.first_token) share += output->first_token_share / static_cast<double>(matrices.size());
  }
  return {share, device_};
}

Hessian Initializer::factorized(Tensor upper, const Tensor& other, double damped_share) {
  for (const Tensor& sum : {upper, other}) {
    if (!sum.defined()) continue;
    states_.processes().sum({sum});
    sum.mul_(2.0 / static_cast<double>(states_.windows()));
  }
  InitOptions options = options_;
  options.damping *= damped_share;
  Hessian hessian = factorize(std::move(upper), options, ordering_for(grid_));
  raised_dampings_ += hessian.raised;
  return hessian;
}

void Initializer::keep_input(int64_t batch, const Tensor& x) {
  const int64_t most = x.size(0) * x.size(1) * widest_writer(*exact_block_.config);
  if (batch == std::ssize(kept_inputs_) &&
      states_.allocator().has_memory_for(static_cast<double>(most * sizeof(float)))) {
    kept_inputs_.push_back(states_.allocator().empty({most}));
  }
  if (batch < std::ssize(kept_inputs_)) kept_inputs_[batch].narrow(0, 0, x.numel()).copy_(x.flatten());
}

}  // namespace vqround
