#pragma once

#include "tune/teacher.h"

namespace vqround {

/// The end-to-end objective: τ² × KL(teacher ‖ student) at temperature τ, summed over the lessons' tokens.
/// Where gradients are being recorded it also runs the backward pass. Returns a scalar on the student's device.
Tensor distill(const Decoder& student, const Lessons& lessons, double temperature, ScalarType precision);

/// The mean KL(teacher ‖ student) of a token.
double mean_divergence(const Decoder& student, const Lessons& lessons, ScalarType precision);

}  // namespace vqround
