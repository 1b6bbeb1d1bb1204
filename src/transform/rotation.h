#pragma once

#include "model/load/checkpoint.h"
#include "transform/stream_rotation.h"

namespace vqround {

/// How many weights are rotated at a time. A CPU wants them in its cache, and a GPU wants few, large launches.
inline int64_t rotated_at_once(bool on_gpu) { return on_gpu ? 1 << 22 : 1 << 19; }

bool has_layer_norms(const ModelConfig& config);

/// Why no rotation of the residual stream keeps this model's function, as the end of a sentence about it.
/// Empty if one does.
std::string stream_rotation_obstacle(const ModelConfig& config);

/// What a user should know about the rotations that this model does not allow. Empty if it allows all.
std::string rotation_remark(const ModelConfig& config);

/// The config of a rotated model. Without a `tie_tolerance`, a tied head takes up the final norm's gain, and is untied.
ModelConfig rotated_config(ModelConfig config, double tie_tolerance = 0);

/// QuaRot's rotations, as far as they fold into a stock model, whose logits stay the same.
///
/// Each norm's gain and bias move into the matrices after it. One orthogonal Q then turns the residual stream: what
/// reads it becomes WQ, and what writes it QᵀW. A second turns each head's values. Each is left out where the model
/// does not allow it.
///
/// With a `tie_tolerance`, a tied head stays tied. Q then mixes only channels whose final gains differ by no more than
/// that share from a common one, and the table takes up the difference. That is exact for the head, and changes each
/// channel of the embedding by that share at most.
class Rotation {
 public:
  /// `checkpoint` must outlive this. The work is done on `device`.
  Rotation(const Checkpoint& checkpoint, uint64_t seed, Device device, double tie_tolerance = 0);

  /// The tensors that change, by name, on the host and in the types in which they were stored.
  Tensors block(int64_t index) const;
  Tensors outside_blocks() const;

 private:
  /// The tensor `name` as it is in `out`, or else in the checkpoint.
  Tensor current(const Tensors& out, const std::string& name) const;
  /// The same in float64 on the device.
  Tensor vector(const Tensors& out, const std::string& name) const;
  void put(Tensors& out, const std::string& name, const Tensor& values) const;

  /// Folds `norm`, if it is not null, into the matrices that read the stream after it, and turns them.
  void turn_readers(const NormSpec* norm, const std::vector<MatrixSpec>& readers, Tensors& out) const;
  /// Turns the table that is both head and embedding, and the final norm.
  void turn_tied_table(Tensors& out) const;
  void turn_writer(const MatrixSpec& writer, Tensors& out) const;
  void turn_values(int64_t block, const BranchSpec& branch, Tensors& out) const;

  const Checkpoint& checkpoint_;
  uint64_t seed_;
  Device device_;
  std::optional<StreamRotation> stream_;
  Tensor even_gains_;  ///< The final norm's new gains, if the head stays tied.
};

}  // namespace vqround
