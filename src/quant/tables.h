#pragma once

#include "quant/curvature.h"
#include "quant/hessian.h"
#include "quant/rounded.h"

namespace vqround {

/// Which of the embedding and the head (see token_tables()) are quantized.
using Tables = std::map<MatrixId, Quantized>;

/// The float weights of one of token_tables().
const Linear& table_of(const Decoder& model, const MatrixSpec& table);

/// `model` with `tables` in place of its own.
Decoder with_tables(Decoder model, const Tables& tables);

/// Rounds rows of the embedding or the head, which are not tuned afterwards.
class TableSolver {
 public:
  /// `hessian` [E, E] is read only if `options` compensate. Otherwise each weight takes its nearest level.
  TableSolver(const Tensor& hessian, const InitOptions& options, Device device);

  /// `rows` [N, E] are on the device.
  Quantized round(const Tensor& rows, const GridOptions& grid) const;
  /// The whole table, of which each process rounds a share.
  Quantized round(const Linear& table, const GridOptions& grid, const ProcessGroup& processes) const;

 private:
  InitOptions options_;
  std::optional<Hessian> hessian_;
};

}  // namespace vqround
