#pragma once

#include "tune/student.h"

// Hardening only moves a weight from its initial value to one of two codes. So a checkpoint takes two
// bits for it: whether it is still soft, and its code's lowest bit.

namespace vqround {

/// Each layer's bits are made only as they are written.
void add_hardening(LazyTensors& state, const Student& student);

/// Hardens the weights of a new student that were hard in `state`. In the first version of the format their values
/// are stored whole, as the tensors "trainer/N" from `first_whole` on.
void restore_hardening(const Tensors& state, int64_t first_whole, Student& student);

}  // namespace vqround
