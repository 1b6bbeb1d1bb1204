#pragma once

#include "grid/rounded_block.h"
#include "model/load/checkpoint.h"
#include "rounding/soft_layer.h"
#include "solver/embeddings.h"
#include "tune/history.h"
#include "tune/step_record.h"
#include "vqround/quantize.h"

namespace vqround {

// The values that pass from stage to stage.

/// The model that is to be quantized, on the host.
struct FloatModel {
  Checkpoint checkpoint;
  Decoder decoder;
};

/// The grid of each matrix.
struct ModelGrid {
  std::shared_ptr<const ModelConfig> config;
  GridOptions options;
  ScaleTypes scale_types;
};

/// The rounding of all matrices, read a block at a time.
struct RoundedModel {
  ModelGrid grid;
  std::function<RoundedBlock(int64_t)> block;
  Embeddings embeddings = {};
  /// Of the tuning that made it, if any did.
  std::vector<History::Point> history = {};
  std::optional<Validation> validation = {};
  std::vector<StepRecord> steps = {};  ///< Only of end-to-end tuning.
  /// The codebooks of a block's layers as they were kept, by the layers' names.
  std::function<Tensors(int64_t block)> codebooks = {};

  std::shared_ptr<const ModelLayers> draft = nullptr;  ///< Its draft head, if the output gets one.

  const ModelConfig& config() const { return *grid.config; }
};

/// The start, with the parameters that stand for its rounding.
struct Clustered {
  RoundedModel start;
  /// Calls `take` with each layer of a block. Null if the run has no use for parameters.
  std::function<void(int64_t block, const std::function<void(MatrixId, SoftLayer)>& take)> layers = {};
  /// The indices and the untuned parameters of those layers, by their names and on the host.
  std::function<std::map<std::string, Factors>(int64_t block)> factors = {};
};

}  // namespace vqround
