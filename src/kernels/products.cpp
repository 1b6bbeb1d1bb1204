#include "kernels/products.h"

#include <ATen/cpu/Utils.h>

#include "kernels/cpu/products.h"
#include "kernels/dispatch.h"

namespace vqround {

bool has_fast_bfloat16(Device device) {
  if (!device.is_cpu()) return true;
  const auto capabilities = at::cpu::get_cpu_capabilities();
  const auto has = [&](const char* name) { return capabilities.contains(name) && capabilities.at(name).toBool(); };
  return has("amx_bf16") || has("avx512_bf16");
}

void multiply(const Tensor& out, const Tensor& a, const Tensor& b, ScalarType precision) {
  if (precision == at::kFloat) {
    out.addmm_(a.to(precision), b.to(precision), /*beta=*/0);
  } else {
    out.copy_(a.to(precision).mm(b.to(precision)));
  }
}

void multiply_add(const Tensor& out, const Tensor& a, const Tensor& b, ScalarType precision) {
  if (precision == at::kFloat) {
    out.addmm_(a.to(precision), b.to(precision));
  } else {
    out.add_(a.to(precision).mm(b.to(precision)));
  }
}

void add_sparse_product(const Tensor& out, const Tensor& sparse, const Tensor& dense) {
  if (!use_cpu_kernels(out)) {
    out.addmm_(sparse, dense);
    return;
  }
  const Tensor left = sparse.contiguous();
  const Tensor right = dense.contiguous();
  const cpu::SparseProduct product = {.out = out.data_ptr<float>(),
                                      .sparse = left.const_data_ptr<float>(),
                                      .dense = right.const_data_ptr<float>(),
                                      .inner = right.size(0),
                                      .columns = right.size(1)};
  parallel_parts(out.size(0), [&](int64_t, int64_t begin, int64_t end) { cpu::add_sparse_rows(product, begin, end); });
}

void add_upper_gram(const Tensor& sum, const Tensor& x) {
  // Halve the diagonal block until the products become too small to run at full speed.
  constexpr int64_t smallest = 192;
  const int64_t size = x.size(1);
  if (size <= smallest) {
    sum.addmm_(x.t(), x);
    return;
  }
  const int64_t half = size / 32 * 16;
  const Tensor left = x.slice(1, 0, half);
  const Tensor right = x.slice(1, half);
  add_upper_gram(sum.slice(0, 0, half).slice(1, 0, half), left);
  sum.slice(0, 0, half).slice(1, half).addmm_(left.t(), right);
  add_upper_gram(sum.slice(0, half).slice(1, half), right);
}

}  // namespace vqround
