#include "model/nn/linear.h"

#include <ATen/ops/embedding.h>

#include <span>

#include <numeric>
#include "device/threads.h"
#include "device/transfer.h"
#include "kernels/autograd.h"
#include "kernels/dispatch.h"
#include "kernels/products.h"

namespace vqround {
namespace {

class FloatLinear final : public Linear {
 public:
  explicit FloatLinear(const Tensor& weight) : Linear(weight.size(0), weight.size(1)), weight_(weight) {}

  Tensor rows(int64_t first, int64_t count, ScalarType type) const override {
    const Tensor some = weight_.narrow(0, first, count);
    // Products take rows or columns that are dense, but not every other row of a transposed matrix.
    return (some.stride(0) == 1 || some.stride(1) == 1 ? some : some.contiguous()).to(type);
  }

  Tensor lookup(const Tensor& ids) const override { return at::embedding(weight_, ids).to(at::kFloat); }

  std::shared_ptr<const Linear> columns(int64_t first, int64_t count) const override {
    return float_linear(weight_.narrow(1, first, count));
  }
  std::shared_ptr<const Linear> to(Device device) const override { return float_linear(upload(weight_, device)); }
  std::shared_ptr<const Linear> stacked(const std::vector<const Linear*>& parts, Device device) const override {
    std::vector<Tensor> weights;
    for (const Linear* part : parts) {
      const auto* same = dynamic_cast<const FloatLinear*>(part);
      if (same == nullptr || same->weight_.requires_grad()) return nullptr;
      weights.push_back(same->weight_);
    }
    return float_linear(upload(at::cat(weights), device));
  }

  Tensor operand_rows(int64_t first, int64_t count, ScalarType precision) const override {
    return rows(first, count, precision == at::kShort ? weight_.scalar_type() : precision);
  }

 private:
  std::vector<Tensor> parameters() const override {
    return weight_.requires_grad() ? std::vector{weight_} : std::vector<Tensor>();
  }

  std::vector<Tensor> parameter_gradients(const Product& product) const override {
    const Tensor gradient = product.x.new_empty(weight_.sizes(), at::kFloat);
    multiply(gradient, product.y_gradient.t(), product.x, coarse(product.precision));
    return {gradient};
  }

  Tensor weight_;
};

/// Some columns of a matrix that stays on the host, where it decodes the rows that are asked for.
class ColumnRange final : public Linear {
 public:
  ColumnRange(std::shared_ptr<const Linear> whole, int64_t first, int64_t count, Device device)
      : Linear(whole->outputs(), count), whole_(std::move(whole)), first_(first), device_(device) {}

  Tensor rows(int64_t first, int64_t count, ScalarType type) const override {
    return own(whole_->rows(first, count, type));
  }
  Tensor lookup(const Tensor& ids) const override { return own(whole_->lookup(ids.cpu())); }
  std::shared_ptr<const Linear> to(Device device) const override {
    return std::make_shared<ColumnRange>(whole_, first_, inputs(), device);
  }

 private:
  Tensor own(const Tensor& rows) const { return upload(rows.narrow(-1, first_, inputs()), device_); }

  std::shared_ptr<const Linear> whole_;
  int64_t first_;
  Device device_;
};

}  // namespace

std::shared_ptr<const Linear> Linear::columns(int64_t first, int64_t count) const {
  return std::make_shared<ColumnRange>(shared_from_this(), first, count, at::kCPU);
}

std::vector<Linear::Tile> Linear::tiles(const Tensor& x, const TokenCounts& counts, ScalarType precision) const {
  std::vector<Tile> all;
  if (counts.size() <= 1) {
    // On a CPU a tile should still be in cache when its product reads it. A GPU wants few, large launches.
    const int64_t values = x.is_cpu() ? int64_t{thread_count()} << (is_scaled(precision) ? 17 : 20) : 1 << 25;
    const int64_t step =
        ceil_div(ceil_div(outputs_, ceil_div(outputs_, std::max<int64_t>(values / inputs_,
                                                                         x.is_cpu() ? 256 * thread_count() : 256))),
                 32) *
        32;
    for (int64_t first = 0; first < outputs_; first += step)
      all.push_back({first, std::min(step, outputs_ - first), 0, x.size(0)});
    return all;
  }
  const int64_t experts = std::ssize(counts), rows = outputs_ / experts;
  const int64_t step = use_cpu_kernels(x) ? 1 : std::max<int64_t>(stack_tile_weights / (rows * inputs_), 1);
  for (int64_t expert = 0, first_token = 0; expert < experts; ++expert) {
    if (counts[expert] == 0) continue;
    int64_t size = std::min(step, experts - expert);
    while (counts[expert + size - 1] == 0) --size;
    const std::span some = std::span(counts).subspan(expert, size);
    all.push_back({expert * rows, size * rows, first_token, std::reduce(some.begin(), some.end()), some});
    first_token += all.back().tokens;
    expert += size - 1;
  }
  return all;
}

Tensor Linear::Tile::gradient(const Product& product) const {
  const Tensor x = inputs(product.x), y_gradient = outputs(product.y_gradient);
  Tensor sum = x.new_empty({count, x.size(1)}, at::kFloat);
  if (counts.size() <= 1) {
    multiply(sum, y_gradient.t(), x, coarse(product.precision));
  } else {
    add_grouped_outer(sum.zero_().unflatten(0, {std::ssize(counts), -1}), y_gradient, x, counts, product.precision);
  }
  return sum;
}

Tensor Linear::forward(const Tensor& x, ScalarType precision, const TokenCounts& counts) const {
  return current()->product_with(x, precision, counts);
}

Tensor Linear::product_with(const Tensor& x, ScalarType precision, const TokenCounts& counts) const {
  const int64_t width = outputs_ / std::max<int64_t>(std::ssize(counts), 1);
  const Tensor flat = x.reshape({-1, inputs_});
  std::vector<Tensor> operands = parameters();
  const auto kept =
      operands.empty() ? nullptr : std::make_shared<Product>(Product{flat.detach(), {}, {}, precision, {}});
  operands.insert(operands.begin(), flat);
  const auto product = [&] {
    Tensor y = at::empty({flat.size(0), width}, x.options());
    const Tensor operand = flat.to(operand_type(precision));
    LeftOperand left(operand, precision);
    for (const Tile& tile : tiles(flat, counts, precision)) {
      const Tensor weight = operand_rows(tile.first, tile.count, precision);
      if (tile.counts.empty()) {
        left.multiply(tile.outputs(y), weight.t());
      } else {
        multiply_grouped(tile.outputs(y), tile.inputs(operand), weight.unflatten(0, {-1, width}).mT(), tile.counts,
                         precision);
      }
    }
    if (kept && !x.is_cpu()) kept->x = operand.detach();
    if (kept && needs_output()) kept->y = y.detach();
    return y;
  };
  const auto backward = [self = shared_from_this(), precision, kept, counts,
                         wants_input = flat.requires_grad()](const Tensor& given) {
    const Tensor y_gradient = given.is_cpu() ? given : given.to(operand_type(precision));
    std::vector<Tensor> gradients;
    if (kept) gradients = self->parameter_gradients({kept->x, kept->y, y_gradient, precision, counts});
    gradients.insert(gradients.begin(), wants_input ? self->input_gradient(y_gradient, precision, counts) : Tensor());
    return gradients;
  };
  std::vector<int64_t> shape = x.sizes().vec();
  shape.back() = width;
  return differentiable(operands, product, backward).view(shape);
}

Tensor Linear::operand_rows(int64_t first, int64_t count, ScalarType precision) const {
  return rows(first, count, operand_type(precision));
}

Tensor Linear::lookup(const Tensor& ids) const {
  const Tensor flat = ids.cpu().flatten().contiguous();
  std::vector<Tensor> found;
  for (const int64_t id : std::span(flat.const_data_ptr<int64_t>(), flat.numel()))
    found.push_back(rows(id, 1, at::kFloat));
  return at::cat(found).unflatten(0, ids.sizes());
}

Tensor Linear::input_gradient(const Tensor& output_gradient, ScalarType precision, const TokenCounts& counts) const {
  Tensor gradient = at::empty({output_gradient.size(0), inputs_}, output_gradient.options().dtype(at::kFloat));
  for (const Tile& tile : tiles(gradient, counts, precision)) {
    const Tensor weight = operand_rows(tile.first, tile.count, precision), own = tile.outputs(output_gradient);
    if (tile.counts.empty()) {
      (tile.first == 0 ? multiply : multiply_add)(gradient, own, weight, coarse(precision));
    } else {
      multiply_grouped(tile.inputs(gradient), own, weight.unflatten(0, {-1, own.size(1)}), tile.counts, precision);
    }
  }
  return gradient;
}

std::shared_ptr<const Linear> float_linear(const Tensor& weight) { return std::make_shared<FloatLinear>(weight); }

}  // namespace vqround
