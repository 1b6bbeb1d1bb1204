#pragma once

#include "export/scheme.h"
#include "weights/gguf.h"

namespace vqround {

/// The tensors in which a GGUF file holds one that the solver has left alone: one as a rule, two if the file splits it,
/// and none if it is among the keys. `grid` is that of the model. They read `source` when they are written.
std::vector<GgufTensor> unquantized_gguf_tensors(const Checkpoint& source, const TensorSpec& tensor,
                                                 const GridOptions& grid);

/// The keys that hold tensors of `source`, without the architecture's name. They are zeros until the weights are open.
GgufKeys tensor_keys(const Checkpoint& source);

/// A matrix, or a bias, with the rows that llama.cpp takes, in its order.
Tensor in_gguf_order(const Tensor& all_rows, const GgufPlace& place);

/// Whether that is how a checkpoint has them, so that they can be written a few at a time.
inline bool keeps_rows(const GgufPlace& place) {
  return place.skipped_rows == 0 && !place.tiled_rows && place.interleaved_head == 0;
}

}  // namespace vqround
