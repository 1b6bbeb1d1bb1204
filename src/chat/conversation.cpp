#include "chat/conversation.h"

#include <algorithm>
#include <nlohmann/json.hpp>

#include "chat/chat_template.h"

namespace vqround {

std::string ConversationFrame::key() const { return json_line(Json::array({opening, to_assistant, to_user, stops})); }

std::optional<ConversationFrame> conversation_frame(const Tokenizer& tokenizer) try {
  if (!has_chat_template(tokenizer)) return {};
  const ChatTemplate chat_template(tokenizer, fixed_date);
  // Words that no template has, to see where it puts them.
  const std::string question = "Qvxq1", reply = "Qvxq2", follow_up = "Qvxq3";
  const auto turn = [](const char* role, const std::string& words) { return Json{{"role", role}, {"content", words}}; };
  Json chat = {{"messages", Json::array({turn("user", question)})}, {"add_generation_prompt", true}};
  const std::string first = chat_template.render(chat);
  chat["messages"].push_back(turn("assistant", reply));
  chat["messages"].push_back(turn("user", follow_up));
  const std::string second = chat_template.render(chat);

  const size_t asked = first.find(question), replied = second.find(reply), asked_again = second.find(follow_up);
  if (asked == std::string::npos || asked_again == std::string::npos || replied >= asked_again) return {};
  // Tokenized in their places, since a text's first token may differ from the same one further on.
  const auto tokens_after = [&](const std::string& words, std::string_view frame) {
    const Tokens all = tokenizer.encode_plain(words + std::string(frame));
    return Tokens(std::ranges::mismatch(all, tokenizer.encode_plain(words)).in1, all.end());
  };
  const auto between = [](std::string_view text, size_t begin, size_t end) {
    text = text.substr(begin, end - begin);
    return text.substr(0, text.find_last_not_of(' ') + 1);  // The model's first word brings its own space.
  };
  ConversationFrame frame = {tokenizer.encode_plain(between(first, 0, asked)),
                             tokens_after(question, between(first, asked + question.size(), first.size())),
                             tokens_after(reply, between(second, replied + reply.size(), asked_again)),
                             tokenizer.vocabulary().stops};
  if (frame.opening.empty() || frame.to_assistant.empty() || frame.to_user.empty()) return {};
  // Some templates end a turn with a special token at which generation would not stop, such as [/INST].
  const auto is_special = [&](int32_t id) { return tokenizer.vocabulary().tokens[id].kind == TokenKind::control; };
  for (const Tokens* tokens : {&frame.to_assistant, &frame.to_user}) {
    const auto special = std::ranges::find_if(*tokens, is_special);
    if (special != tokens->end()) frame.stops.push_back(*special);
  }
  return frame;
} catch (const ChatRejected&) {
  return {};
}

int32_t Conversation::next(int32_t drawn) {
  if (due_.empty()) {
    const int64_t longest = is_users_turn_ ? longest_user_turn : longest_assistant_turn;
    if (std::ranges::count(frame_->stops, drawn) == 0 && ++turn_length_ <= longest) return drawn;
    due_ = is_users_turn_ ? frame_->to_assistant : frame_->to_user;
    is_users_turn_ = !is_users_turn_;
    turn_length_ = 0;
  }
  const int32_t token = due_.front();
  due_ = due_.subspan(1);
  return token;
}

}  // namespace vqround
