#include "quant/initializer.h"

#include "base/interrupt.h"
#include "kernels/products.h"

namespace vqround {
namespace {

Tensor token_rows(const Tensor& activations) { return activations.flatten(0, 1); }

/// A factor for each token [T, 1] that makes errors count relative to the stream, as the next norm sees them.
/// Otherwise the few tokens with massive activations are all that a Hessian knows.
Tensor token_balance(const Tensor& stream) { return (stream.square().mean(1, true) + 1e-12).rsqrt(); }

}  // namespace

Initializer::Initializer(Decoder model, const Tensor& windows, const GridOptions& grid, const InitOptions& options,
                         ScaleTypes scale_types, Device device)
    : model_(std::move(model)), grid_(grid), options_(options), scale_types_(std::move(scale_types)), device_(device) {
  if (!options.compensate) return;
  const NoGradients no_gradients;
  pass_ = model_.pass(0, windows.size(1), device);
  normalization_ = 2.0 / static_cast<double>(windows.size(0));
  const bool follows_rounded = options.inputs == Inputs::quantized_model;
  for (const Tensor& tokens : windows.split(batch_windows(windows.size(1)))) {
    const Tensor stream = model_.embed(tokens);
    batches_.push_back(
        {!follows_rounded || options.drift > 0 ? stream : Tensor(), follows_rounded ? stream : Tensor(), {}});
  }
}

std::map<LayerId, Rounded> Initializer::next_block() {
  const NoGradients no_gradients;
  exact_block_ = rounded_block_ = model_.blocks[next_].to(device_);
  if (options_.compensate) {
    for (const Half half : halves) {
      round_readers(half);
      round_writer(half);
      advance_rounded(half);
    }
  } else {
    for (const LayerShape& layer : block_layers(*model_.config, next_)) round_layer(layer.id.role, nullptr, {});
  }
  ++next_;
  return std::exchange(layers_, {});
}

// With X a layer's inputs in the float model and X̃ those in the rounded one, H = X̃ᵀX̃. Drift correction moves W
// toward the matrix that gives the float model's result from X̃: W + (W(X − X̃)ᵀ + Dᵀ) X̃ H⁻¹, where D is the residual
// stream's own drift for a writer, and zero for a reader.

void Initializer::round_readers(Half half) {
  const int64_t size = model_.config->hidden;
  const Tensor sum = at::zeros({size, size}, device_);
  const Tensor drift = options_.drift > 0 ? at::zeros({size, size}, device_) : Tensor();
  const auto read = [&](const Tensor& stream) { return token_rows(exact_block_.read(half, stream.to(device_))); };
  for (const Streams& batch : batches_) {
    check_interrupt();
    const Tensor x = read(batch.rounded.defined() ? batch.rounded : batch.exact);
    add_upper_gram(sum, x);
    if (drift.defined()) drift.addmm_((read(batch.exact) - x).t(), x);
  }
  const Hessian hessian = factorized(sum);
  for (const Role role : exact_block_.readers(half)) {
    round_layer(role, &hessian, drift.defined() ? float_weight(role).mm(drift) * normalization_ : Tensor());
  }
}

void Initializer::round_writer(Half half) {
  const Role role = Block::writer(half);
  const Projection& writer = exact_block_[role];
  const int64_t size = writer.weight->inputs();
  const Tensor sum = at::zeros({size, size}, device_);
  const Tensor wanted = options_.drift > 0 ? at::zeros({writer.weight->outputs(), size}, device_) : Tensor();
  int64_t kept_bytes = 0;
  for (Streams& batch : batches_) {
    check_interrupt();
    Tensor x, exact_sum, stream;
    if (batch.exact.defined()) {
      stream = batch.exact.to(device_);
      x = exact_block_.mix(half, exact_block_.read(half, stream), pass_);
      exact_sum = exact_block_.add(half, stream, x, pass_);
      batch.exact = exact_block_.settle(half, exact_sum).cpu();
    }
    if (batch.rounded.defined()) {
      stream = batch.rounded.to(device_);
      x = rounded_block_.mix(half, rounded_block_.read(half, stream), pass_);
      kept_bytes += x.nbytes();
      if (kept_bytes <= kept_input_bytes) batch.writer_input = x.cpu();
    }
    Tensor balance;
    x = token_rows(x);
    if (options_.balance) {
      if (!exact_sum.defined()) exact_sum = exact_block_.add(half, stream, x.view({stream.size(0), -1, size}), pass_);
      balance = token_balance(token_rows(exact_sum));
      x = x * balance;
    }
    add_upper_gram(sum, x);
    if (wanted.defined()) {
      // What the writer would have to add to the rounded stream to make it the float one: W X + D.
      const Tensor output = token_rows(exact_sum - stream);
      if (writer.bias.defined()) output.sub_(writer.bias);
      wanted.addmm_((balance.defined() ? output.mul_(balance) : output).t(), x);
    }
  }
  const Hessian hessian = factorized(sum);
  if (wanted.defined()) wanted.addmm_(float_weight(role), mirrored(sum), normalization_, -normalization_);
  round_layer(role, &hessian, wanted);
}

void Initializer::advance_rounded(Half half) {
  const Block& block = rounded_block_;
  for (Streams& batch : batches_) {
    if (!batch.rounded.defined()) return;
    const Tensor stream = batch.rounded.to(device_);
    const Tensor kept = std::exchange(batch.writer_input, {});
    const Tensor x = kept.defined() ? kept.to(device_) : block.mix(half, block.read(half, stream), pass_);
    batch.rounded = block.settle(half, block.add(half, stream, x, pass_)).cpu();
  }
}

void Initializer::round_layer(Role role, const Hessian* hessian, const Tensor& pull) {
  check_interrupt();
  Tensor weight = float_weight(role);
  Rounded& rounded = layers_[{next_, role}];
  if (hessian == nullptr) {
    rounded = round_nearest(weight, fit_grid(weight, at::ones({weight.size(1)}, device_), grid_, scale_types_));
    return;
  }
  const Tensor& factor = hessian->inverse_factor;
  if (pull.defined()) {
    weight = weight.index_add(1, hessian->order, pull.index_select(1, hessian->order).mm(factor.t()).mm(factor),
                              options_.drift);
  }
  // What a column's error costs once the later columns have made up for all of it that they can.
  const Tensor importance = factor.diagonal().pow(-2).index_select(0, hessian->order.argsort());
  rounded = solve_columns(weight, *hessian, fit_grid(weight, importance, grid_, scale_types_), options_);
  if (options_.inputs == Inputs::quantized_model) rounded_block_[role].weight = quantized_linear(harden(rounded));
}

Hessian Initializer::factorized(const Tensor& sum) {
  Hessian hessian = factorize(sum * normalization_, options_);
  raised_dampings_ += hessian.was_raised ? 1 : 0;
  return hessian;
}

Tensor Initializer::float_weight(Role role) const {
  const Linear& linear = *exact_block_[role].weight;
  return linear.rows(0, linear.outputs()).to(at::kFloat);
}

}  // namespace vqround
