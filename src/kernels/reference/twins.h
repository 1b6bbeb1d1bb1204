#pragma once

#include "kernels/columns.h"
#include "kernels/fixed_point.h"
#include "kernels/search.h"
#include "kernels/vectors.h"

/// Each hand kernel again in plain tensor operations, under the same name and contract:
/// the oracle of the tests, and what runs wherever there is no hand kernel.
namespace vqround::reference {

/// The twins of kernels/fixed_point.h take about this many weights at a time.
constexpr int64_t most_expanded_weights = int64_t{1} << 22;
/// improve_factors() and round_vectors() take about this many pairs of a weight and a candidate at a time.
constexpr int64_t most_tried_weights = int64_t{1} << 24;
/// nearest_centroids() holds this many distances at a time.
constexpr int64_t most_scores = int64_t{1} << 24;

// kernels/fixed_point.h
void decode_rows(const FixedPointWeights& fixed, int64_t first, const Tensor& out);
Tensor hard_codes(const FixedPointWeights& fixed);
void add_offset_gradient(const FixedPointWeights& fixed, int64_t first, const Tensor& row_gradient, const Tensor& sum);
Tensor sparse_offset_gradient(const FixedPointWeights& fixed, const Tensor& x, const Tensor& y_gradient);
Tensor count_by_decidedness(const FixedPointWeights& fixed);
Members harden_from_level(const FixedPointWeights& fixed, const Tensor& level);

// kernels/search.h
Tensor grid_errors(const Tensor& weight, const Tensor& importance, const Tensor& scale, const Tensor& zero, int top);
Nearest nearest_centroids(const Tensor& points, const Tensor& centroids);

// kernels/columns.h
Tensor round_columns(const ColumnBlock& block);
void improve_factors(const Tensor& values, const Tensor& importance, const GroupFactors& factors);

// kernels/vectors.h
Tensor round_vectors(const ColumnBlock& block, GridType type);

// kernels/activations.h
Tensor rms_norm(const Tensor& x, const Tensor& gain, double epsilon);
Tensor rotary(const Tensor& x, const Tensor& cos, const Tensor& sin);
Tensor silu_gate(const Tensor& gate, const Tensor& up);
Tensor divergence(const Tensor& student, const Tensor& teacher, double temperature);

}  // namespace vqround::reference
