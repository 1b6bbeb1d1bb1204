#pragma once

#include "model/decoder.h"
#include "vqround/quantize.h"

namespace vqround {

/// A run's inputs, loaded and checked: from here on, nothing that the user gave can fail.
struct Job {
  Plan plan;
  Output output;
  Device device = at::kCPU;
  Checkpoint checkpoint;
  Decoder model;
  Tensor windows;                    ///< [samples, T]; undefined if the recipe reads no text.
  std::vector<Tensor> eval_windows;  ///< For each of the request's `eval`.
};

/// Checks what is quickest first, and downloads the weights last.
Job prepare(const QuantizeRequest& request);

}  // namespace vqround
