#pragma once

#include "model/nn/delta_rule.h"

// Mamba-2's recurrence is the delta rule without its correction. For each token
//
//     S ← exp(log_decay) × S + strength × key valueᵀ,    output = Sᵀ query.
//
// Its queries and keys may have fewer heads than its values, each of which then serves some neighbouring heads.

namespace vqround {

// Both take part in autograd.

/// In matrix products, with only the state passing from one chunk of tokens to the next.
DeltaOutputs chunked_state_space(const DeltaInputs& inputs);

/// Its twin, which takes one token at a time.
DeltaOutputs recurrent_state_space(const DeltaInputs& inputs);

}  // namespace vqround
