// The stand-in's attention holds what a GPU's fused kernels do. Left alone, LibTorch would keep every score.

#include <ATen/Context.h>
#include <ATen/ops/scaled_dot_product_attention.h>
#include <torch/library.h>

#include "kernels/autograd.h"

namespace vqround {
namespace {

/// The memory of a tensor of the stand-in, which the host reads without a wait being counted.
Tensor host_view(const Tensor& tensor) {
  return at::from_blob(tensor.data_ptr(), tensor.sizes(), tensor.strides(), at::TensorOptions(tensor.scalar_type()));
}

/// `values` [B, heads, T, head size] on the stand-in, with each token's heads side by side as the kernels leave them.
Tensor by_tokens(const Tensor& values, const Tensor& like) {
  const Tensor there = like.new_empty(values.transpose(1, 2).sizes()).transpose(1, 2);
  host_view(there).copy_(values);
  return there;
}

Tensor fused_attention(const Tensor& query, const Tensor& key, const Tensor& value, const std::optional<Tensor>& mask,
                       double /*dropout*/, bool is_causal, std::optional<double> scale, bool /*has_groups*/) {
  const at::Context& torch = at::globalContext();
  TORCH_CHECK(!torch.userEnabledCuDNNSDP(), "attention may choose cuDNN");
  TORCH_CHECK(torch.deterministicAlgorithms() && !torch.deterministicAlgorithmsWarnOnly(),
              "attention's backward pass is not deterministic");
  for (const Tensor& operand : {key, value}) {
    TORCH_CHECK(operand.device() == query.device() && operand.dtype() == query.dtype() &&
                    operand.size(1) == query.size(1) && operand.stride(3) == 1,
                "no fused kernel takes these operands");
  }
  // A mask becomes a bias in the operands' type, which the backward pass needs too.
  const Tensor bias = mask ? mask->to(query.scalar_type()) : Tensor();
  const std::vector<Tensor> kept = {query.detach(), key.detach(), value.detach()};
  const auto on_host = [=](std::vector<Tensor>& leaves) {
    for (const Tensor& operand : kept) leaves.push_back(host_view(operand).to(at::kFloat).detach().requires_grad_());
    const auto sees = bias.defined() ? std::optional(host_view(bias) != 0) : std::nullopt;
    return at::scaled_dot_product_attention(leaves[0], leaves[1], leaves[2], sees, 0, is_causal, scale);
  };
  std::vector<Tensor> unused;
  const Tensor out = by_tokens(on_host(unused).detach(), kept[0]);
  const Tensor log_sums = kept[0].new_empty({query.size(0), query.size(1), query.size(2)}, at::kFloat);
  const auto backward = [=, also_kept = std::vector{out, log_sums}](const Tensor& gradient) {
    const Tensor query_sums = gradient.new_empty(gradient.sizes(), at::kFloat);
    const c10::AutoGradMode recording(true);
    std::vector<Tensor> leaves, gradients;
    on_host(leaves).backward(host_view(gradient).to(at::kFloat));
    for (const Tensor& leaf : leaves) gradients.push_back(by_tokens(leaf.grad(), gradient));
    return gradients;
  };
  return differentiable({query, key, value}, [&] { return out.detach(); }, backward);
}

TORCH_LIBRARY_IMPL(aten, AutogradPrivateUse1, library) {
  library.impl("scaled_dot_product_attention", fused_attention);
}

}  // namespace
}  // namespace vqround
