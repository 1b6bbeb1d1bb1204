#pragma once

#include "rounding/parameterization.h"

namespace vqround {

/// VQRound's form: the latent's vectors are clustered, and the codewords are the parameters.
/// A layer has no more codewords than vectors.
///
/// In the paper a weight's soft rounding is h(its codeword). With `keep_remainder` it is its own remainder plus its
/// codeword, which starts at zero: clustering then loses nothing, and weights that share a codeword flip one by one.
std::shared_ptr<const Parameterization> codebook(const CodebookOptions& options);

}  // namespace vqround
