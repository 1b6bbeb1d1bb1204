#include "store/spill_allocator.h"

#include <c10/util/accumulate.h>

#include "files/pages.h"

namespace vqround {

Tensor SpillAllocator::empty(at::IntArrayRef shape, ScalarType type) {
  const size_t size = c10::multiply_integers(shape) * c10::elementSize(type);
  const auto take = [bytes = static_cast<double>(size)](double& spare) {
    if (bytes > spare) return false;
    spare -= bytes;
    return true;
  };
  if (size == 0 || (!has_spilled_ && take(spare_.near))) return at::empty(shape, at::device(device_).dtype(type));
  has_spilled_ = true;
  if (take(spare_.host)) return at::empty(shape, type);
  const std::shared_ptr<std::byte> file = map_scratch(scratch_, size);
  return at::from_blob(file.get(), shape, [file](void*) {}, at::TensorOptions(type));
}

}  // namespace vqround
