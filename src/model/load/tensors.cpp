#include "model/load/tensors.h"

#include <array>

#include "base/interrupt.h"
#include "files/pages.h"
#include "model/load/decoding.h"

namespace vqround {
namespace {

constexpr std::array types_in_order = {at::kDouble, at::kFloat, at::kHalf,          at::kBFloat16,
                                       at::kLong,   at::kInt,   at::kShort,         at::kChar,
                                       at::kByte,   at::kBool,  at::kFloat8_e4m3fn, at::kUInt32};

}  // namespace

ScalarType scalar_type(DType type) { return types_in_order.at(static_cast<size_t>(type)); }

DType stored_type(ScalarType type) {
  const auto* found = std::ranges::find(types_in_order, type);
  TORCH_CHECK(found != types_in_order.end(), "no file holds the type ", type);
  return static_cast<DType>(found - types_in_order.begin());
}

Tensor as_tensor(const StoredTensor& stored) {
  if (!stored.is_plain()) {
    const Tensor all = at::empty(stored.shape, scalar_type(stored.type)), rows = all.flatten(0, -2);
    int64_t done = 0;
    visit_rows(*stored_linear(stored), all.scalar_type(), [&](const Tensor& some) {
      rows.narrow(0, done, some.size(0)).copy_(some);
      done += some.size(0);
    });
    return all;
  }
  void* data = const_cast<std::byte*>(stored.bytes.data());
  const auto keep_mapped = [owner = stored.owner](void*) {};
  const at::TensorOptions options(scalar_type(stored.type));
  return stored.strides.empty() ? at::from_blob(data, stored.shape, keep_mapped, options)
                                : at::from_blob(data, stored.shape, stored.strides, keep_mapped, options);
}

StoredTensor as_stored(const Tensor& tensor) {
  const auto owner = std::make_shared<const Tensor>(tensor.contiguous());
  const std::span bytes(static_cast<const std::byte*>(owner->const_data_ptr()), owner->nbytes());
  return {stored_type(tensor.scalar_type()), tensor.sizes().vec(), bytes, owner, {}};
}

void visit_bytes(const StoredTensor& stored, const std::function<void(std::span<const std::byte>)>& visit) {
  if (!stored.is_plain()) {
    return visit_rows(*stored_linear(stored), scalar_type(stored.type),
                      [&](const Tensor& rows) { visit(as_stored(rows).bytes); });
  }
  constexpr size_t step = size_t{1} << 24;
  for (size_t first = 0; first < stored.bytes.size(); first += step) {
    check_interrupt();
    visit(stored.bytes.subspan(first, std::min(step, stored.bytes.size() - first)));
    release_pages(stored.bytes.data());
  }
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

}  // namespace vqround
