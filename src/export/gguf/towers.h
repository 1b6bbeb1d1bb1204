#pragma once

#include <functional>

#include "device/tensor.h"
#include "model/load/checkpoint.h"

namespace vqround {

/// What becomes of the stored tensors whose whole names match `pattern`.
struct TowerRule {
  std::string pattern;
  /// Their name in the file, in which $1 and so on stand for the pattern's groups. Empty for those that nothing reads.
  std::string name;
  std::function<Tensor(const Tensor&)> change = nullptr;
  bool is_fp32 = false;  ///< llama.cpp takes this matrix in no narrower type.
};

/// How llama.cpp wants a family's vision tower and the projector after it.
struct Tower {
  GgufKeys keys;
  std::vector<TowerRule> rules;  ///< Every rule that matches gives a tensor.
  std::vector<float> usual_mean,
      usual_deviation;               ///< Of the pixels, for a folder that has lost its processor's config.
  std::string separator_token = {};  ///< A token whose embedding the projector puts between the rows of a picture.
};

/// Throws InputError if the family's tower is not known, or its config is not sound.
Tower describe_tower(const Checkpoint& source, const JsonFields& processor);

}  // namespace vqround
