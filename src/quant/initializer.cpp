#include "quant/initializer.h"

#include "base/interrupt.h"
#include "kernels/products.h"
#include "kernels/transfer.h"

namespace vqround {
namespace {

Tensor token_rows(const Tensor& activations) { return activations.flatten(0, 1); }

/// A factor for each token [T, 1] that makes errors count relative to the stream, as the next norm sees them.
/// Otherwise the few tokens with massive activations are all that a Hessian knows.
Tensor token_balance(const Tensor& stream) { return (stream.square().mean(1, true) + 1e-12).rsqrt(); }

/// Rounds `linear` a chunk of rows at a time, each process its share of them, and leaves the whole with all.
Rounded round_by_rows(const Linear& linear, const GridOptions& grid, const ProcessGroup& processes,
                      const std::function<Rounded(const Tensor&, int64_t)>& round) {
  const int64_t rows = linear.outputs();
  const int64_t groups = grid.group_size > 0 ? linear.inputs() / grid.group_size : 1;
  const Rounded whole = {{static_cast<int>(grid.bits), grid.symmetric, at::empty({rows, groups}, processes.device()),
                          at::empty({rows, groups}, processes.device())},
                         at::empty({rows, linear.inputs()}, at::device(processes.device()).dtype(at::kShort))};
  const auto first_of = [&](int rank) { return rows * rank / processes.size(); };
  const int64_t end = first_of(processes.rank() + 1);
  const int64_t step = chunk_rows(linear.inputs(), processes.device());
  for (int64_t first = first_of(processes.rank()); first < end; first += step) {
    check_interrupt();
    const int64_t count = std::min(step, end - first);
    const Rounded part = round(linear.rows(first, count, at::kFloat), first);
    whole.grid.scale.narrow(0, first, count).copy_(part.grid.scale);
    whole.grid.zero.narrow(0, first, count).copy_(part.grid.zero);
    whole.position.narrow(0, first, count).copy_(part.position);
  }
  for (int rank = 0; rank < processes.size(); ++rank) {
    for (const Tensor& matrix : {whole.grid.scale, whole.grid.zero, whole.position}) {
      processes.broadcast(matrix.slice(0, first_of(rank), first_of(rank + 1)), rank);
    }
  }
  return whole;
}

}  // namespace

Initializer::Initializer(Streams& streams, GridOptions grid, const InitOptions& options, ScaleTypes scale_types)
    : streams_(streams),
      grid_(std::move(grid)),
      options_(options),
      scale_types_(std::move(scale_types)),
      device_(streams.processes().device()) {}

Streams::Follow Initializer::streams_for(const InitOptions& options) {
  if (options.inputs == Inputs::float_model) return Streams::Follow::exact;
  return options.drift > 0 ? Streams::Follow::both : Streams::Follow::rounded;
}

RoundedBlock Initializer::round_block(const Block& block) {
  const NoGradients no_gradients;
  exact_block_ = rounded_block_ = block.to(device_);
  if (options_.compensate) {
    for (const Half half : halves) {
      round_readers(half);
      round_writer(half);
      if (options_.inputs == Inputs::quantized_model) advance_rounded(half);
    }
  } else {
    for (const MatrixSpec& layer : block_layers(*block.config, block.index)) round_layer(layer.id.role, nullptr, {});
  }
  exact_block_ = rounded_block_ = {};
  return std::exchange(result_, {});
}

// With X a layer's inputs in the float model and X̃ those in the rounded one, H = X̃ᵀX̃. Drift correction moves W
// toward the matrix that gives the float model's result from X̃: W + (W(X − X̃)ᵀ + Dᵀ) X̃ H⁻¹, where D is the residual
// stream's own drift for a writer, and zero for a reader.

void Initializer::round_readers(Half half) {
  const int64_t size = exact_block_.config->hidden;
  Tensor sum = at::zeros({size, size}, device_);
  const Tensor drift = options_.drift > 0 ? at::zeros({size, size}, device_) : Tensor();
  const auto read = [&](const Tensor& stream) { return token_rows(exact_block_.read(half, stream)); };
  streams_.update([&](int64_t, const StreamBatch& batch) {
    const Tensor x = read(batch.rounded.defined() ? batch.rounded : batch.exact);
    add_upper_gram(sum, x);
    if (drift.defined()) drift.addmm_((read(batch.exact) - x).t(), x);
  });
  const Hessian hessian = factorized(std::move(sum), drift);
  const Tensor shift = drift.defined() ? solve(hessian, drift) : drift;
  for (const Role role : exact_block_.readers(half)) {
    round_layer(role, &hessian,
                [&](const Tensor& rows, int64_t) { return rows.addmm(rows, shift, 1, options_.drift); });
  }
}

void Initializer::round_writer(Half half) {
  const Role role = Block::writer(half);
  const Projection& writer = exact_block_[role];
  const Pass& pass = streams_.pass();
  const int64_t size = writer.weight->inputs();
  Tensor sum = at::zeros({size, size}, device_);
  const Tensor wanted = options_.drift > 0 ? at::zeros({writer.weight->outputs(), size}, device_) : Tensor();
  streams_.update([&](int64_t index, StreamBatch& batch) {
    Tensor x, exact_sum, stream;
    if (batch.exact.defined()) {
      stream = batch.exact;
      x = exact_block_.mix(half, exact_block_.read(half, stream), pass);
      exact_sum = exact_block_.add(half, stream, x, pass);
      batch.exact = exact_block_.settle(half, exact_sum);
    }
    if (batch.rounded.defined()) {
      stream = batch.rounded;
      x = rounded_block_.mix(half, rounded_block_.read(half, stream), pass);
      keep_input(index, x);
    }
    Tensor factor;
    if (options_.balance) {
      if (!exact_sum.defined()) exact_sum = exact_block_.add(half, stream, x, pass);
      factor = token_balance(token_rows(exact_sum));
    }
    x = factor.defined() ? token_rows(x) * factor : token_rows(x);
    add_upper_gram(sum, x);
    if (wanted.defined()) {
      // What the writer would have to add to the rounded stream to make it the float one: W X + D.
      const Tensor output = token_rows(exact_sum - stream);
      if (writer.bias.defined()) output.sub_(writer.bias);
      wanted.addmm_((factor.defined() ? output.mul_(factor) : output).t(), x);
    }
  });
  const Hessian hessian = factorized(std::move(sum), wanted);
  // As H is X̃ᵀX̃ + λ, the corrected matrix is also (wanted + λW) H⁻¹.
  round_layer(role, &hessian, [&](const Tensor& rows, int64_t first) {
    return rows.lerp(solve(hessian, wanted.narrow(0, first, rows.size(0)).add(rows, hessian.damping)), options_.drift);
  });
}

void Initializer::advance_rounded(Half half) {
  const Block& block = rounded_block_;
  const Pass& pass = streams_.pass();
  streams_.update([&](int64_t index, StreamBatch& batch) {
    const Tensor& stream = batch.rounded;
    Tensor x;
    if (index < std::ssize(kept_inputs_)) {
      const int64_t values = stream.size(0) * stream.size(1) * block[Block::writer(half)].weight->inputs();
      x = upload(kept_inputs_[index].narrow(0, 0, values), device_).view({stream.size(0), stream.size(1), -1});
    } else {
      x = block.mix(half, block.read(half, stream), pass);
    }
    batch.rounded = block.settle(half, block.add(half, stream, x, pass));
  });
}

void Initializer::round_layer(Role role, const Hessian* hessian, const Correction& corrected) {
  const MatrixId id = {exact_block_.index, role};
  const GridOptions grid = grid_.of(id);
  const Linear& linear = *exact_block_[role].weight;
  // What a column's error costs once the later columns have made up for all of it that they can.
  const Tensor importance = hessian != nullptr ? hessian->pivots.square().index_select(0, hessian->order.argsort())
                                               : at::ones({linear.inputs()}, device_);
  const Rounded rounded = round_by_rows(linear, grid, streams_.processes(), [&](const Tensor& rows, int64_t first) {
    if (hessian == nullptr) return round_nearest(rows, fit_grid(rows, importance, grid, scale_types_));
    const Tensor target = options_.drift > 0 ? corrected(rows, first) : rows;
    return solve_columns(target, *hessian, fit_grid(target, importance, grid, scale_types_), options_);
  });
  result_.layers[id] = rounded;
  result_.samples[id] = sample_rows(linear);
  if (hessian != nullptr && options_.inputs == Inputs::quantized_model) {
    rounded_block_[role].weight = quantized_linear(harden(rounded));
  }
}

Hessian Initializer::factorized(Tensor upper, const Tensor& other) {
  for (const Tensor& sum : {upper, other}) {
    if (!sum.defined()) continue;
    streams_.processes().sum({sum});
    sum.mul_(2.0 / static_cast<double>(streams_.windows()));
  }
  Hessian hessian = factorize(std::move(upper), options_);
  raised_dampings_ += hessian.was_raised ? 1 : 0;
  return hessian;
}

void Initializer::keep_input(int64_t batch, const Tensor& x) {
  const ModelConfig& config = *exact_block_.config;
  const int64_t most = x.size(0) * x.size(1) * std::max(config.intermediate, config.heads * config.head_size);
  if (batch == std::ssize(kept_inputs_) &&
      streams_.allocator().has_memory_for(static_cast<double>(most * sizeof(float)))) {
    kept_inputs_.push_back(streams_.allocator().empty({most}));
  }
  if (batch < std::ssize(kept_inputs_)) kept_inputs_[batch].narrow(0, 0, x.numel()).copy_(x.flatten());
}

}  // namespace vqround
