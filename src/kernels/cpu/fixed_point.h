#pragma once

#include "kernels/fixed_point_view.h"

namespace vqround::cpu {

// Each kernel works on the rows [begin, end).

// In these three, the per-weight array starts at row `begin`.
void decode(const FixedPointView& fixed, int64_t begin, int64_t end, float* weights);
void round_to_codes(const FixedPointView& fixed, int64_t begin, int64_t end, uint8_t* codes);
void scatter_gradient(const FixedPointView& fixed, int64_t begin, int64_t end, float* weight_gradient, float* sums);

/// `inputs` is [K, tokens] and `output_gradient` [N, tokens].
void sparse_gradient(const FixedPointView& fixed, int64_t begin, int64_t end, const float* inputs,
                     const float* output_gradient, int64_t tokens, float* sums);

void count_levels(const FixedPointView& fixed, int64_t begin, int64_t end, int64_t levels, int64_t* counts);
void harden(const FixedPointView& fixed, int64_t begin, int64_t end, int64_t levels, int64_t from_level, float* counts,
            float* remainder_sums);

/// Writes the columns [begin, end) of `from` [rows, columns] as rows of `to` [columns, rows].
void transpose(const float* from, int64_t rows, int64_t columns, int64_t begin, int64_t end, float* to);

}  // namespace vqround::cpu
