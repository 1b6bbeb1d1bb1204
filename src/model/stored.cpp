#include "model/stored.h"

#include <array>

namespace vqround {

ScalarType scalar_type(DType type) {
  constexpr std::array in_order = {at::kDouble, at::kFloat, at::kHalf, at::kBFloat16, at::kLong,
                                   at::kInt,    at::kShort, at::kChar, at::kByte,     at::kBool};
  return in_order.at(static_cast<size_t>(type));
}

Tensor as_tensor(const StoredTensor& stored) {
  return at::from_blob(
      const_cast<std::byte*>(stored.bytes.data()), stored.shape, [owner = stored.owner](void*) {},
      at::TensorOptions(scalar_type(stored.type)));
}

Tensor token_tensor(const std::vector<std::vector<int32_t>>& rows) {
  Tensor tokens = at::empty({std::ssize(rows), rows.empty() ? 0 : std::ssize(rows[0])}, at::kLong);
  int64_t* next = tokens.data_ptr<int64_t>();
  for (const auto& row : rows) {
    TORCH_CHECK(std::ssize(row) == tokens.size(1), "windows differ in length");
    next = std::copy(row.begin(), row.end(), next);
  }
  return tokens;
}

std::vector<int32_t> token_list(const Tensor& row) {
  const Tensor ids = row.to(at::kCPU, at::kInt).contiguous();
  return {ids.const_data_ptr<int32_t>(), ids.const_data_ptr<int32_t>() + ids.numel()};
}

}  // namespace vqround
