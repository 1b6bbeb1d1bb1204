#pragma once

#include "mix/costs.h"
#include "stages/curvature.h"

namespace vqround {

/// Estimates the KL that each matrix would add on each type or width. It does not depend on the size, so a sweep over
/// sizes shares it.
class CostsStage final : public Stage {
 public:
  explicit CostsStage(const Context& context);

  Costs of_blocks(const Decoder& model) const;
  /// Of the embedding and the head, on llama.cpp's types.
  Costs of_embeddings(const Decoder& model) const;

 private:
  CurvatureStage curvature_;
  Candidates candidates_;
  InitOptions init_;
};

}  // namespace vqround
