#include "export/stacks.h"

#include "base/interrupt.h"
#include "export/write_tensor.h"
#include "model/load/views.h"

namespace vqround {

bool StackedTensors::take(const TensorSpec& tensor, DType type, std::function<Tensor()> values) {
  const Stack& stack = tensor.storage.stack;
  if (stack.is_usual) stacks_[stack.name][stack.index].push_back({tensor, type, std::move(values)});
  return stack.is_usual;
}

std::vector<TensorSource> StackedTensors::sources() const {
  std::vector<TensorSource> all;
  for (const auto& [name, experts] : stacks_) {
    const Member& one = experts.begin()->second.front();
    const auto write = [&one, &own = experts](FileWriter& file) {
      const Stack& usual = one.tensor.storage.stack;
      std::vector<int64_t> shape = one.tensor.shape;
      shape[0] = usual.rows;
      for (const auto& [index, members] : own) {
        check_interrupt();
        const Tensor entry = at::empty(shape, scalar_type(one.type));
        for (const auto& [tensor, type, values] : members) {
          const Stack& place = tensor.storage.stack;
          entry.slice(0, place.first_row, {}, place.row_step).narrow(0, 0, tensor.shape[0]).copy_(values());
        }
        write_tensor(file, usual.is_transposed ? entry.t() : entry, one.type);
      }
    };
    all.push_back({name, one.type, stack_shape(one.tensor), write});
  }
  return all;
}

}  // namespace vqround
