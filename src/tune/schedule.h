#pragma once

#include <optional>
#include <vector>

#include "tune/options.h"

namespace vqround {

/// What changes from step to step.
struct StepSettings {
  double rate = 0;
  double scale_rate = 0;
  double gain_rate = 0;
  double regularizer = 0;
  double beta = 0;
  std::optional<double> soft_share;  ///< To harden to before the step.
};

/// `width` is the model's hidden size.
StepSettings schedule(const TuneOptions& options, int64_t width, int64_t step);

/// The windows of each step. A batch is a run of neighbours, which the processes own in turn, and each epoch takes the
/// batches in another order. It depends on nothing but its arguments, so a resumed run or another number of processes
/// sees the same.
class WindowOrder {
 public:
  WindowOrder(int64_t windows, int64_t batch, uint64_t seed) : windows_(windows), batch_(batch), seed_(seed) {}

  int64_t steps_an_epoch() const { return (windows_ + batch_ - 1) / batch_; }
  std::vector<int64_t> at(int64_t step);

 private:
  int64_t windows_;
  int64_t batch_;
  uint64_t seed_;
  int64_t epoch_ = -1;
  std::vector<int64_t> order_;
};

}  // namespace vqround
