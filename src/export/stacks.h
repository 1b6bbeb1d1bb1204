#pragma once

#include <functional>

#include "device/tensor.h"
#include "model/spec/tensor_spec.h"
#include "weights/safetensors.h"

namespace vqround {

/// Collects the experts' float matrices and biases into the stacks in which their family is published.
class StackedTensors {
 public:
  /// Takes `tensor` if it belongs in such a stack, and says whether it did.
  bool take(const TensorSpec& tensor, DType type, std::function<Tensor()> values);

  /// This must outlive the result.
  std::vector<TensorSource> sources() const;

 private:
  struct Member {
    TensorSpec tensor;
    DType type;
    std::function<Tensor()> values;
  };

  /// By the stack's name, and then by the expert.
  std::map<std::string, std::map<int64_t, std::vector<Member>>> stacks_;
};

}  // namespace vqround
