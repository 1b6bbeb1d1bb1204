#include "model/linear.h"

#include <ATen/ops/embedding.h>

#include <span>

#include "kernels/autograd.h"
#include "kernels/products.h"
#include "kernels/transfer.h"

namespace vqround {
namespace {

class FloatLinear final : public Linear {
 public:
  explicit FloatLinear(const Tensor& weight) : Linear(weight.size(0), weight.size(1)), weight_(weight) {}

  Tensor rows(int64_t first, int64_t count, ScalarType type) const override {
    return weight_.narrow(0, first, count).to(type);
  }

  Tensor lookup(const Tensor& ids) const override { return at::embedding(weight_, ids).to(at::kFloat); }

  std::shared_ptr<const Linear> to(Device device) const override { return float_linear(upload(weight_, device)); }

 private:
  std::vector<Tensor> parameters() const override {
    return weight_.requires_grad() ? std::vector{weight_} : std::vector<Tensor>();
  }

  std::vector<Tensor> parameter_gradients(const Product& product) const override {
    const Tensor gradient = product.x.new_empty(weight_.sizes(), at::kFloat);
    multiply(gradient, product.y_gradient.t(), product.x, product.precision);
    return {gradient};
  }

  Tensor weight_;
};

}  // namespace

int64_t Linear::tile_rows(const Tensor& x) const {
  // On a CPU a tile should still be in cache when its product reads it. A GPU wants few, large launches.
  const int64_t values = x.is_cpu() ? 1 << 20 : 1 << 25;
  const int64_t tiles = ceil_div(outputs_, std::max<int64_t>(values / inputs_, 256));
  return ceil_div(ceil_div(outputs_, tiles), 32) * 32;
}

Tensor Linear::forward(const Tensor& x, ScalarType precision) const {
  const Tensor flat = x.reshape({-1, inputs_});
  std::vector<Tensor> operands = parameters();
  const auto kept = operands.empty() ? nullptr : std::make_shared<Product>(Product{flat.detach(), {}, {}, precision});
  operands.insert(operands.begin(), flat);
  const auto product = [&] {
    Tensor y = at::empty({flat.size(0), outputs_}, x.options());
    const Tensor operand = flat.to(operand_type(precision));
    for (int64_t first = 0, step = tile_rows(x); first < outputs_; first += step) {
      const int64_t count = std::min(step, outputs_ - first);
      multiply(y.narrow(1, first, count), operand, rows(first, count, operand_type(precision)).t(), precision);
    }
    if (kept && !x.is_cpu()) kept->x = operand.detach();
    if (kept && needs_output()) kept->y = y.detach();
    return y;
  };
  const auto backward = [self = shared_from_this(), precision, kept,
                         wants_input = flat.requires_grad()](const Tensor& given) {
    const Tensor y_gradient = given.is_cpu() ? given : given.to(precision);
    std::vector<Tensor> gradients;
    if (kept) gradients = self->parameter_gradients({kept->x, kept->y, y_gradient, precision});
    gradients.insert(gradients.begin(), wants_input ? self->input_gradient(y_gradient, precision) : Tensor());
    return gradients;
  };
  std::vector<int64_t> shape = x.sizes().vec();
  shape.back() = outputs_;
  return differentiable(operands, product, backward).view(shape);
}

Tensor Linear::lookup(const Tensor& ids) const {
  const Tensor flat = ids.cpu().flatten().contiguous();
  std::vector<Tensor> found;
  for (const int64_t id : std::span(flat.const_data_ptr<int64_t>(), flat.numel()))
    found.push_back(rows(id, 1, at::kFloat));
  return at::cat(found).unflatten(0, ids.sizes());
}

Tensor Linear::input_gradient(const Tensor& output_gradient, ScalarType precision) const {
  Tensor gradient = at::empty({output_gradient.size(0), inputs_}, output_gradient.options().dtype(at::kFloat));
  for (int64_t first = 0, step = tile_rows(gradient); first < outputs_; first += step) {
    const int64_t count = std::min(step, outputs_ - first);
    (first == 0 ? multiply : multiply_add)(gradient, output_gradient.narrow(1, first, count),
                                           rows(first, count, operand_type(precision)), precision);
  }
  return gradient;
}

std::shared_ptr<const Linear> float_linear(const Tensor& weight) { return std::make_shared<FloatLinear>(weight); }

}  // namespace vqround
