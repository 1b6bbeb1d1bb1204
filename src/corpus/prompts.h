#pragma once

#include <string>
#include <vector>

#include "files/json.h"

namespace vqround {

/// One question as text. The model's choice is the option whose ending, after a space, it finds likeliest.
struct Prompt {
  struct Option {
    std::string context;
    std::string ending;
  };
  std::vector<Option> options;
  int64_t answer = 0;
};

// From a row with the columns that the task has on the Hub. Each throws InputError, after `origin`, for a row that
// lacks one or names no option as its answer.

Prompt piqa_prompt(const Json& row, const std::string& origin);
Prompt arc_prompt(const Json& row, const std::string& origin);
Prompt hellaswag_prompt(const Json& row, const std::string& origin);
Prompt winogrande_prompt(const Json& row, const std::string& origin);

}  // namespace vqround
