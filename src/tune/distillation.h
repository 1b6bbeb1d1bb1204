#pragma once

#include "tune/objective.h"
#include "tune/teacher.h"

namespace vqround {

/// The end-to-end objective: τ² × KL(teacher ‖ student) at temperature τ. It scores at τ = 1.
class Distillation final : public Objective {
 public:
  /// `student` is on the device. `kept_blocks` is backpropagate()'s.
  Distillation(Decoder student, TeacherOutputs lessons, double temperature, ScalarType precision, int64_t kept_blocks);

  Tensor learn(int64_t window) const override;
  Tensor score(int64_t window) const override;
  int64_t window_length() const override { return teacher_.tokens.size(1); }
  int64_t width() const override { return student_.config->hidden; }

 private:
  /// The loss from the head's input. `gradient`, if given, receives the gradient by that input.
  Tensor compare(const Tensor& hidden, int64_t window, double temperature, Tensor* gradient) const;

  Decoder student_;
  TeacherOutputs teacher_;
  double temperature_;
  int64_t kept_blocks_;
  Pass pass_;
};

}  // namespace vqround
