#pragma once

#include <compare>
#include <cstdint>
#include <map>
#include <string>
#include <vector>

#include "base/dtype.h"
#include "weights/byte_cursor.h"

namespace vqround {

/// A tensor as PyTorch describes it. Offset and strides count elements, and are not negative.
struct TensorView {
  std::string storage;
  DType type = DType::f32;
  int64_t offset = 0;
  std::vector<int64_t> shape;
  std::vector<int64_t> strides;

  auto operator<=>(const TensorView&) const = default;
};

/// What torch.save pickles of a state dict: everything but the storages' bytes.
struct StateDict {
  std::map<std::string, TensorView> tensors;
  std::map<std::string, DType> storages;
};

constexpr size_t state_dict_tensor_limit = 100'000;

/// Reads one pickle and leaves `input` after it. Refuses anything but a flat dict of tensors and Parameters.
/// Whether the views fit their storages is left to the caller.
StateDict read_state_dict(ByteCursor& input);

}  // namespace vqround
