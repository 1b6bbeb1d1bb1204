#pragma once

#include "plan/memory_estimate.h"
#include "store/spill_allocator.h"

namespace vqround {

/// What one process of a run holds in each phase: what that needs whatever happens, and of the rest as much as the
/// limits allow.
class MemoryPlan {
 public:
  MemoryPlan() = default;
  MemoryPlan(const Checkpoint& checkpoint, const Settings& settings, const Hardware& hardware);

  /// For what the phase could spill.
  Spare spare(Phase phase) const;
  /// How many blocks fit there: with their weights, or while tuning with their activations.
  int64_t fitting_blocks(Phase phase) const;

  /// How many windows of the model's own text are sampled together on a GPU.
  int64_t sampling_batch() const;

  /// Leaves more of the device's memory unused from now on, after it has run out. False if all is spilled already.
  bool tighten();

  /// The bytes of tensors that a phase has at its peak on the device that computes. Zero if the run lacks the phase.
  double tensor_bytes(Phase phase) const;
  /// With what libraries and allocators take besides.
  Memory peak() const;
  /// With everything spilled.
  Memory least() const;

  /// The most that the run keeps in the work directory at once, spilled tensors included.
  double work_bytes() const;

 private:
  /// What the process takes with `tensors` on the device that computes, and `host` bytes more on the host.
  Memory resident(double tensors, double host) const;

  Hardware hardware_;
  int64_t blocks_ = 0;
  MemoryEstimate estimate_;
  double share_ = 1;  ///< Of what a phase would take of the device beyond its needs.
};

}  // namespace vqround
