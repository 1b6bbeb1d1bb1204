#pragma once

#include <cstdint>

namespace vqround {

// The recipe's keys are described in recipe/keys.cpp.

/// What carries the learned rounding.
enum class Learned { none, codebook, adaround, lora, kronecker };

/// Where the factors of a low-rank or Kronecker product start.
enum class FactorStart { svd, kaiming };

struct CodebookOptions {
  int64_t size = 4096;
  int64_t dim = 8;
  int64_t iterations = 100;
  bool signs = false;
  bool keep_remainder = false;
  FactorStart start = FactorStart::svd;
  int64_t shared_weights = 1 << 26;  ///< Acts only on models with experts.
};

}  // namespace vqround
