#pragma once

#include <cstdint>

namespace vqround {

// The recipe's keys are described in pipeline/keys.cpp.

struct CodebookOptions {
  int64_t size = 4096;
  int64_t dim = 8;
  int64_t iterations = 100;
  bool signs = false;
  bool keep_remainder = false;
};

}  // namespace vqround
