#pragma once

#include "model/checkpoint.h"
#include "transform/orthogonal.h"

namespace vqround {

/// Throws InputError if no rotation keeps this model's function.
void check_rotation(const ModelConfig& config);

/// The config of a rotated model: the head is untied if it takes up the final norm's gain.
ModelConfig rotated_config(ModelConfig config);

/// QuaRot's rotations, as far as they fold into a stock model, whose logits stay the same.
///
/// Each norm's gain and bias move into the projections after it. One orthogonal Q then turns the residual stream:
/// what reads it becomes WQ, and what writes it QᵀW. A second turns each head's values.
class Rotation {
 public:
  /// `checkpoint` must outlive this. The work is done on `device`.
  Rotation(const Checkpoint& checkpoint, uint64_t seed, Device device);

  /// The tensors that change, by name, on the host and in the types in which they were stored.
  Tensors block(int64_t index) const;
  Tensors outside_blocks() const;

 private:
  /// `name` with `change` applied to its rows, in float64, a few at a time.
  Tensor by_rows(const std::string& name, const std::function<Tensor(const Tensor&)>& change) const;
  /// In float64 on the device; undefined if the model lacks it.
  Tensor vector(const std::string& name) const;
  void put(Tensors& out, const std::string& name, const Tensor& values) const;

  /// Folds `norm`, if there is one, into the projections that read the stream after it, and turns them.
  void turn_readers(const std::string& norm, const std::vector<std::string>& readers, Tensors& out) const;
  void turn_writer(const std::string& module, Tensors& out) const;
  void turn_values(const std::string& value, const std::string& output, const Orthogonal& turn, Tensors& out) const;

  const Checkpoint& checkpoint_;
  uint64_t seed_;
  Device device_;
  Orthogonal stream_;
};

}  // namespace vqround
