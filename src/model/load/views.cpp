#include "model/load/views.h"

#include <algorithm>

#include "base/errors.h"
#include "model/load/tensors.h"

namespace vqround {

std::vector<int64_t> stored_shape(const TensorSpec& tensor) {
  std::vector<int64_t> shape = tensor.shape;
  if (tensor.storage.rows > 0) shape[0] = tensor.storage.rows;
  if (tensor.storage.transposed) std::ranges::reverse(shape);
  return shape;
}

std::string shape_text(const std::vector<int64_t>& shape) {
  std::vector<std::string> sizes;
  sizes.reserve(shape.size());
  for (const int64_t size : shape) sizes.push_back(std::to_string(size));
  return "[" + join(sizes) + "]";
}

void check_shape(const StoredTensor& stored, const std::string& name, const std::vector<int64_t>& shape) {
  if (stored.shape != shape) {
    refuse("{}: tensor {} is {}, but config.json makes it {}: use the config that came with the weights",
           quote(stored.file), quote(name), shape_text(stored.shape), shape_text(shape));
  }
}

StoredTensor view_in(StoredTensor stored, const TensorSpec& tensor) {
  const Storage& storage = tensor.storage;
  const auto element = static_cast<int64_t>(element_size(stored.type));
  const int64_t rows = tensor.shape[0];
  if (stored.encoding && (storage.transposed || storage.rows > 0)) {
    if (storage.transposed || storage.first_row < 0)
      refuse("{}: tensor {} is read only as floats: give the float model", quote(stored.file), quote(tensor.name));
    Encoding encoding = *stored.encoding;
    encoding.first_row = storage.first_row;
    stored.encoding = std::make_shared<const Encoding>(std::move(encoding));
  } else if (storage.transposed && tensor.shape.size() == 2) {
    stored.strides = {1, stored.shape[1]};
    const int64_t span = (stored.shape[0] - 1) * stored.shape[1] + rows;
    stored.bytes = stored.bytes.subspan(storage.first_row * element, span * element);
  } else if (storage.rows > 0) {
    const int64_t row_bytes = std::ssize(stored.bytes) / storage.rows;
    if (storage.first_row < 0) {
      const auto padded = std::make_shared<std::vector<std::byte>>(-storage.first_row * row_bytes);
      padded->insert(padded->end(), stored.bytes.begin(), stored.bytes.end());
      stored.bytes = *padded;
      stored.owner = padded;
    }
    stored.bytes = stored.bytes.subspan(std::max<int64_t>(storage.first_row, 0) * row_bytes, rows * row_bytes);
  }
  stored.shape = tensor.shape;
  return stored;
}

std::vector<int64_t> stack_shape(const TensorSpec& tensor, bool as_codes) {
  const Stack& stack = tensor.storage.stack;
  if (tensor.shape.size() == 1) return {stack.count, stack.rows};
  if (stack.is_transposed && !as_codes) return {stack.count, tensor.shape[1], stack.rows};
  return {stack.count, stack.rows, tensor.shape[1]};
}

StoredTensor view_in_stack(StoredTensor stored, const TensorSpec& tensor) {
  const Stack& stack = tensor.storage.stack;
  stored.shape = tensor.shape;
  if (stored.encoding) {
    Encoding encoding = *stored.encoding;
    encoding.entry = stack.index;
    encoding.first_row = stack.first_row;
    encoding.row_step = stack.row_step;
    stored.encoding = std::make_shared<const Encoding>(std::move(encoding));
    return stored;
  }
  const int64_t rows = tensor.shape[0], columns = tensor.shape.size() == 1 ? 1 : tensor.shape[1];
  const int64_t down = stack.is_transposed ? 1 : columns, across = stack.is_transposed ? stack.rows : 1;
  const int64_t first = stack.index * stack.rows * columns + stack.first_row * down;
  const int64_t span = (rows - 1) * stack.row_step * down + (columns - 1) * across + 1;
  stored.bytes = stored.bytes.subspan(first * element_size(stored.type), span * element_size(stored.type));
  if (stack.row_step > 1 || (stack.is_transposed && columns > 1)) stored.strides = {stack.row_step * down, across};
  stored.strides.resize(std::min(stored.strides.size(), tensor.shape.size()));
  return stored;
}

StoredTensor side_by_side(const StoredTensor& left, const StoredTensor& right) {
  if (left.type != right.type)
    refuse("{} holds the halves of a matrix in unlike types: fetch the model again", quote(left.file));
  StoredTensor joined = as_stored(at::cat({as_tensor(left), as_tensor(right)}, 1));
  joined.file = left.file;
  return joined;
}

}  // namespace vqround
