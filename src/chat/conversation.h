#pragma once

#include <optional>

#include "tokenizer/tokenizer.h"

// A chat model that is shown the start of a user's turn writes the user's words too. So it can sample whole
// conversations, if the template's tokens are put in wherever a turn ends (Xu et al., "Magpie", 2024).

namespace vqround {

/// What a chat template puts around the words of a conversation.
struct ConversationFrame {
  Tokens opening;       ///< Up to the user's first word.
  Tokens to_assistant;  ///< From the user's last word to the assistant's first.
  Tokens to_user;       ///< From the assistant's last word to the user's next.
  Tokens stops;         ///< The tokens with which the model ends a turn.

  /// Tells frames apart, in the key of a stage.
  std::string key() const;
};

/// Nothing if the model has no template, or one that does not show each turn's words once and mark where they end.
std::optional<ConversationFrame> conversation_frame(const Tokenizer& tokenizer);

/// Follows one sequence while it is sampled, from the end of the frame's opening on.
class Conversation {
 public:
  /// A turn that the model does not end is ended for it, so that each window holds both sides.
  static constexpr int64_t longest_user_turn = 96, longest_assistant_turn = 512;

  /// `frame` must outlive this.
  explicit Conversation(const ConversationFrame& frame) : frame_(&frame) {}

  /// The token that comes next, given the one that the model drew: that one, or one of the frame's.
  int32_t next(int32_t drawn);

 private:
  const ConversationFrame* frame_;
  std::span<const int32_t> due_;
  bool is_users_turn_ = true;
  int64_t turn_length_ = 0;
};

}  // namespace vqround
