#pragma once

#include "distributed/launch.h"
#include "model/decoder.h"
#include "plan/memory_plan.h"
#include "plan/stage_keys.h"
#include "vqround/quantize.h"

namespace vqround {

/// A run's inputs, loaded and checked: from here on, nothing that the user gave can fail.
struct Job {
  Plan plan;
  Output output;
  MemoryPlan memory;
  /// Plan::work_dir's folder for the format that this release writes, and the stages' folders in that.
  std::filesystem::path store;
  StageFolders folders;
  std::string weights_digest;

  Checkpoint checkpoint;
  /// Until sensitivity has been measured, the bits of a fractional width lie on arbitrary layers.
  GridOptions grid;
  ScaleTypes scale_types;

  Tensor windows;                      ///< [samples, T]; undefined if the recipe reads no text, or the model's own.
  std::optional<int32_t> first_token;  ///< Of each window of the model's own text.
  std::vector<Tensor> eval_windows;    ///< For each of the request's `eval`.
};

/// Checks what is quickest first, and downloads the weights last. Writes nothing.
Job prepare(const QuantizeRequest& request, Device device, const Launch& launch);

}  // namespace vqround
