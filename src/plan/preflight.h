#pragma once

#include "distributed/launch.h"
#include "estimate/memory_plan.h"
#include "files/json.h"
#include "files/watch.h"
#include "mix/allocation.h"
#include "model/nn/decoder.h"
#include "plan/inputs.h"
#include "stages/parts/context.h"
#include "vqround/quantize.h"

namespace vqround {

/// A run's inputs, loaded and checked: from here on, nothing that the user gave can fail.
struct Job {
  QuantizeRequest request;
  Plan plan;
  Output output;
  Hardware hardware;
  MemoryPlan memory;
  std::filesystem::path store;  ///< Plan::work_dir's folder for the format that this release writes.

  Checkpoint checkpoint;
  std::shared_ptr<const FileWatch> watch;  ///< Over the files of its weights.
  std::string weights_digest;
  ScaleTypes scale_types;
  ByteBudget budget;  ///< Has no groups unless the recipe has a size.

  RunText text;

  /// The record of the same run, if the output holds that already. Only rank 0 looks for it.
  std::shared_ptr<const Json> earlier;
  /// Whether the request asks for nothing more that only the stages can give: codebooks, a log or soft weights.
  bool is_finished = false;

  const Settings& settings() const { return plan.recipe.settings(); }
  RunInputs inputs() const {
    return {weights_digest, settings(), text.windows, text.own_text, scale_types, request.eval_soft};
  }
  /// The same for all runs that tune the same model in the same way on the same text.
  std::string identity() const;
};

/// plan() without its remarks and its estimate of the time.
Plan outline_plan(const QuantizeRequest& request, Device device, const Launch& launch);

/// Checks what is quickest first, and downloads the weights last. Writes nothing.
Job prepare(const QuantizeRequest& request, Device device, const Launch& launch);

}  // namespace vqround
