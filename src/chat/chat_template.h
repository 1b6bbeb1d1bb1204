#pragma once

#include <ctime>
#include <memory>

#include "files/json.h"
#include "tokenizer/tokenizer.h"
#include "vqround/error.h"

namespace vqround {

class ConfinedFunction;

/// A template has turned one chat down, for example because its roles do not alternate. It may take others.
class ChatRejected : public InputError {
 public:
  using InputError::InputError;
};

/// Some templates print today's date. Calibration and evaluation give them this one, noon of 1 July 2025 in UTC, so
/// that a run has the same result on every day.
constexpr std::time_t fixed_date = 1'751'371'200;

/// Whether the model has a template for chats without tools.
inline bool has_chat_template(const Tokenizer& tokenizer) {
  return tokenizer.vocabulary().chat_templates.contains("default");
}

/// A model's chat templates. They are a stranger's programs, so they run within the limits of a ConfinedFunction.
class ChatTemplate {
 public:
  /// Refuses a tokenizer without a default template.
  explicit ChatTemplate(const Tokenizer& tokenizer, std::time_t now = std::time(nullptr));

  /// The text that transformers' apply_chat_template gives. `chat` is an object with `messages`, and perhaps `tools`,
  /// `add_generation_prompt` and further variables. The text holds its special tokens, so use encode_plain() on it.
  /// Throws ChatRejected, or InputError for a template that is past a limit.
  std::string render(const Json& chat) const;

 private:
  Tokenizer tokenizer_;
  std::shared_ptr<ConfinedFunction> engine_;
};

}  // namespace vqround
