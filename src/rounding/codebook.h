#pragma once

#include "rounding/options.h"
#include "rounding/soft_layer.h"

namespace vqround {

/// The rectified sigmoid h(A) = clip(1.2 σ(A) − 0.1, 0, 1), and its inverse on [0, 1].
Tensor rectified_sigmoid(const Tensor& latent);
Tensor latent_of(const Tensor& remainder);

/// Cuts the latent h⁻¹(remainder) into vectors and clusters them into one codebook.
///
/// In the paper a weight's soft rounding is h(its codeword). With `keep_remainder` it is its own remainder plus its
/// codeword, which starts at zero: clustering then loses nothing, and weights that share a codeword flip one by one.
SoftLayer cluster(const Rounded& rounded, const CodebookOptions& options, uint64_t seed);

/// The trainable values in the codebook of a layer of `weights`. It has no more codewords than the layer has vectors.
int64_t codebook_parameters(int64_t weights, const CodebookOptions& options);

}  // namespace vqround
