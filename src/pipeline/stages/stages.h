#pragma once

#include "pipeline/run.h"
#include "quant/rounded_block.h"
#include "rounding/soft_layer.h"
#include "tune/history.h"

// Each stage makes what the work directory lacks of its result, and returns a way to read that result from there.
// All processes call them.

namespace vqround {

/// A stage's result, read a block at a time.
struct RoundedModel {
  std::function<RoundedBlock(int64_t)> block;
  std::vector<History::Point> history = {};  ///< Of the tuning that made it.
};

/// Reads the file of each block from `cache`.
RoundedModel stored_blocks(const Run& run, const StageCache& cache);

/// Gives the run its windows, if they are the model's own text.
void sample_text(Run& run);

/// Gives the run the rotated model, if the recipe asks for that.
void transform(Run& run);

/// The start. Gives the run each layer's width.
RoundedModel initialize(Run& run);

/// The start with the parameters that stand for its rounding.
struct Clustered {
  RoundedModel start;
  /// Calls `take` with each layer of a block, on the device.
  std::function<void(int64_t block, const std::function<void(MatrixId, SoftLayer)>& take)> layers;
};
Clustered cluster(Run& run, const RoundedModel& start);

/// The rounding that the parameters stand for before any tuning.
RoundedModel untuned(const Clustered& clustered);

/// Runs the teacher too, where the objective needs one.
RoundedModel tune(Run& run, const Clustered& clustered);

// The rest is for the main process alone.

/// The perplexity of `rounded` on each of the request's texts, with its weights hardened or as they are.
std::vector<EvalResult> measure(const Run& run, const RoundedModel& rounded, bool is_soft);

/// The text of the file from which a report is drawn.
std::string trace(const Run& run, const RoundedModel& start, const RoundedModel& result);

}  // namespace vqround
