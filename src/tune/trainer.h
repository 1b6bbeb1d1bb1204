#pragma once

#include "rounding/soft_layer.h"
#include "tune/adam.h"
#include "tune/schedule.h"
#include "tune/teacher.h"

namespace vqround {

/// The type of the operands of matrix products while tuning.
ScalarType product_type(Precision precision, Device device);

/// The gradient, by a layer's offsets, of Σ (1 − |2h − 1|^β) over its members. Each counts with the mean h of those
/// that share its entry, so the cost is that of the codebook and not of the layer.
Tensor regularizer_gradient(const SoftLayer& layer, double beta);

/// Tunes a rounding step by step. `rounding` must outlive it.
class Trainer {
 public:
  Trainer(const Decoder& model, Rounding& rounding, const TuneOptions& options);

  /// Hardens what is due at `step`, and leaves the gradient of loss and regularizer in the parameters.
  /// Returns the distillation loss.
  double find_gradients(const Lessons& lesson, int64_t step);

  /// Moves the parameters.
  void update(int64_t step);

  /// The model being tuned, on the rounding's device.
  const Decoder& student() const { return student_; }
  ScalarType precision() const { return precision_; }

 private:
  Rounding& rounding_;
  TuneOptions options_;
  Decoder student_;
  ScalarType precision_;
  Adam adam_;
};

}  // namespace vqround
