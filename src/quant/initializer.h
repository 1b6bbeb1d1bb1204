#pragma once

#include "quant/solver.h"

namespace vqround {

/// Rounds a model one block at a time, carrying the calibration windows' residual streams from each to the next.
/// The streams stay on the host, and only one block is on the device.
class Initializer {
 public:
  /// `model` is the float model on the host, and `windows` its tokens [B, T]; undefined if no Hessian is needed.
  Initializer(Decoder model, const Tensor& windows, const GridOptions& grid, const InitOptions& options,
              ScaleTypes scale_types, Device device);

  bool done() const { return next_ == model_.config->blocks; }

  /// The next block's layers, on the device.
  std::map<LayerId, Rounded> next_block();

  /// How many Hessians so far needed more damping than was asked for.
  int64_t raised_dampings() const { return raised_dampings_; }

  /// The most host memory spent on keeping a writer's inputs rather than computing them twice.
  static constexpr int64_t kept_input_bytes = int64_t{1} << 30;

 private:
  /// One batch of windows: [B, T, D] in the float model and in the rounded one, where each is needed.
  struct Streams {
    Tensor exact;
    Tensor rounded;
    Tensor writer_input;
  };

  void round_readers(Half half);
  void round_writer(Half half);
  void advance_rounded(Half half);
  /// `pull` [N, K] is minus the gradient of the error that the drift causes; undefined without drift correction.
  void round_layer(Role role, const Hessian* hessian, const Tensor& pull);
  Hessian factorized(const Tensor& sum);
  Tensor float_weight(Role role) const;

  Decoder model_;
  GridOptions grid_;
  InitOptions options_;
  ScaleTypes scale_types_;
  Device device_;
  Pass pass_;
  double normalization_ = 0;
  std::vector<Streams> batches_;
  int64_t next_ = 0;
  int64_t raised_dampings_ = 0;

  Block exact_block_;
  Block rounded_block_;
  std::map<LayerId, Rounded> layers_;
};

}  // namespace vqround
