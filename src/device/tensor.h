#pragma once

// The part of LibTorch that most files need, precompiled once. <torch/torch.h> would triple compile times.
//
// Shapes in comments use one set of letters: N outputs, K inputs, G groups in a row, B windows, T tokens,
// D hidden size, V vocabulary, k codewords of d values. Tensors are fp32 unless a comment says otherwise.

#include <ATen/TensorOperators.h>
#include <ATen/core/Tensor.h>
#include <ATen/ops/arange.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/empty.h>
#include <ATen/ops/from_blob.h>
#include <ATen/ops/ones.h>
#include <ATen/ops/stack.h>
#include <ATen/ops/where.h>
#include <ATen/ops/zeros.h>
#include <c10/core/GradMode.h>

#include <map>

#include "base/division.h"

namespace vqround {

using at::Device;
using at::ScalarType;
using at::Tensor;

using Tensors = std::map<std::string, Tensor>;

/// Switches gradient recording off for its scope.
using NoGradients = c10::NoGradGuard;

}  // namespace vqround
