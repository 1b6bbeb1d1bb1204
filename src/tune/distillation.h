#pragma once

#include "tune/objective.h"
#include "tune/teacher.h"

namespace vqround {

/// Where a student runs, and how many of its blocks stay there with their weights, and with their activations.
struct Placement {
  Device device = at::kCPU;
  int64_t resident_blocks = INT64_MAX;
  int64_t kept_blocks = INT64_MAX;
};

/// The end-to-end objective: τ² × KL(teacher ‖ student) at temperature τ. It scores at τ = 1.
class Distillation final : public Objective {
 public:
  /// `student` is on the host.
  Distillation(const Decoder& student, TeacherOutputs teacher, const Placement& placement, double temperature,
               ScalarType precision);

  Tensor learn(int64_t window) const override;
  Tensor score(int64_t window) const override;
  int64_t window_length() const override { return teacher_.windows.length(); }
  int64_t width() const override { return student_.config->hidden; }

 private:
  /// The loss from the head's input. `gradient`, if given, receives the gradient by that input.
  Tensor compare(const Tensor& hidden, int64_t window, double temperature, Tensor* gradient) const;

  /// The logits of the student and of the teacher, each [T, V], from their heads' inputs.
  std::vector<Tensor> logits_of(const Tensor& hidden, const Tensor& wanted) const;

  Decoder student_;
  /// Null if the student's head is the teacher's, which it is unless the head is quantized.
  std::shared_ptr<const Linear> teacher_head_;
  TeacherOutputs teacher_;
  double temperature_;
  int64_t kept_blocks_;
  Pass pass_;
};

}  // namespace vqround
