#pragma once

#include <cstdint>

namespace vqround::cpu {

// One token's row of each operation in kernels/activations.h.

void normalize(const float* x, const float* gain, float epsilon, int64_t size, float* out);
void normalize_backward(const float* x, const float* gain, const float* gradient, float epsilon, int64_t size,
                        float* out);

/// `direction` is 1, or −1 to rotate back.
void rotate(const float* x, const float* cos, const float* sin, float direction, int64_t heads, int64_t half,
            float* out);

void gate(const float* gates, const float* ups, int64_t size, float* out);
void gate_backward(const float* gates, const float* ups, const float* gradient, int64_t size, float* gate_gradient,
                   float* up_gradient);

float diverge(float* student, float* teacher, float temperature, int64_t size);

}  // namespace vqround::cpu
