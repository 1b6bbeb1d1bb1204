#pragma once

#include <cstdint>
#include <functional>
#include <string>

namespace vqround {

struct GenerateRequest {
  std::string model;
  std::string prompt;
  int64_t max_tokens = 64;
  std::string device = "auto";
};

/// Continues the prompt with the likeliest tokens, up to the model's end of text. `emit` gets the text as it comes.
void generate(const GenerateRequest& request, const std::function<void(std::string_view)>& emit);

}  // namespace vqround
