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

  Memory peak() const;
  /// With everything spilled.
  Memory least() const;

  /// The most that the run keeps in the work directory at once, spilled tensors included.
  double work_bytes() const;

 private:
  Memory fixed(const PhaseMemory& memory) const;

  Hardware hardware_;
  int64_t blocks_ = 0;
  MemoryEstimate estimate_;
};

}  // namespace vqround
