#pragma once

#include "model/checkpoint.h"
#include "pipeline/settings.h"
#include "work/room.h"

namespace vqround {

/// Bytes of resident memory. On the CPU all of it is `host`.
struct Memory {
  double host = 0;
  double device = 0;
};

/// The parts of a run that use memory each in their own way, one after another.
enum class Phase { sample, transform, sensitivity, initialize, cluster, teacher, tune, write, measure };

/// What one process of a run holds in each phase, worked out from the shapes alone. A phase needs some memory whatever
/// happens, and spills the rest only as far as the limits require.
class MemoryPlan {
 public:
  struct Site {
    bool on_gpu = false;
    int processes = 1;
    bool measures = false;  ///< The result is evaluated.
    Memory limit;
  };

  MemoryPlan() = default;
  MemoryPlan(const Checkpoint& checkpoint, const Settings& settings, const Site& site);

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
  struct Demand {
    double host = 0;       ///< Needed there wherever the phase runs.
    double device = 0;     ///< Needed where it runs.
    double spillable = 0;  ///< Goes to the device, the host or the disk.
    double per_block = 0;  ///< Taken for each block that fits after that, to save time.
  };

  Memory fixed(const Demand& demand) const;

  Site site_;
  int64_t blocks_ = 0;
  double base_ = 0;
  double stored_ = 0;
  std::map<Phase, Demand> demands_;
};

}  // namespace vqround
