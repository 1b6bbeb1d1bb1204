#pragma once

#include <cstdint>
#include <functional>
#include <optional>
#include <string>

namespace vqround {

struct GenerateRequest {
  std::string model;
  std::string prompt;
  int64_t max_tokens = 64;
  std::string device = "auto";
  std::string adapter = {};
  bool is_chat = false;  ///< The prompt is a user's turn in the model's chat template, and the model replies.
  std::optional<std::string> system = {};  ///< The words of a system turn before it.
};

/// Continues the prompt with the likeliest tokens, up to one of the model's end tokens. `emit` gets the text as it
/// comes.
void generate(const GenerateRequest& request, const std::function<void(std::string_view)>& emit);

}  // namespace vqround
