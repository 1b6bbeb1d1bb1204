#pragma once

#include "distributed/launch.h"
#include "model/decoder.h"
#include "plan/memory_plan.h"
#include "plan/own_text.h"
#include "plan/stage_keys.h"
#include "quant/allocation.h"
#include "vqround/quantize.h"

namespace vqround {

/// A run's inputs, loaded and checked: from here on, nothing that the user gave can fail.
struct Job {
  QuantizeRequest request;
  Plan plan;
  Output output;
  MemoryPlan memory;
  std::filesystem::path store;  ///< Plan::work_dir's folder for the format that this release writes.

  Checkpoint checkpoint;
  std::string weights_digest;
  ScaleTypes scale_types;
  ByteBudget budget;  ///< Has no claims unless the recipe has a size.

  TokenBatch windows;  ///< There are none if the recipe reads no text, or the model's own.
  OwnText own_text;
  std::vector<Tensor> eval_windows;  ///< For each of the request's `eval`.

  const Settings& settings() const { return plan.recipe.settings(); }
  /// The stages' folders in `store`, if they read `text`.
  StageFolders folders_for(const TokenBatch& text) const {
    return stage_folders(weights_digest, settings(), text, own_text.key(), scale_types, request.eval_soft);
  }
};

/// Checks what is quickest first, and downloads the weights last. Writes nothing.
Job prepare(const QuantizeRequest& request, Device device, const Launch& launch);

}  // namespace vqround
