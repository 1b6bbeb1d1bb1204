#include "chat/chat_template.h"

#include <map>
#include <nlohmann/json.hpp>

#include "base/errors.h"
#include "chat/confined.h"
#include "chat/jinja.h"
#include "tokenizer/unicode.h"

namespace vqround {
namespace {

/// The engine quotes the template's source, and ends with the cause.
std::string_view engine_cause(std::string_view message) {
  const size_t last = message.rfind("\nError: ");
  message = trim(last == std::string_view::npos ? message : message.substr(last + 8));
  return message.substr(0, message.find('\n'));
}

}  // namespace

ChatTemplate::ChatTemplate(const Tokenizer& tokenizer, std::time_t now) : tokenizer_(tokenizer) {
  if (!has_chat_template(tokenizer)) refuse("this model has no default chat template: give it plain text");
  tzset();  // The child must not be the first to read the time zone, as that takes a lock.
  std::map<std::string, JinjaTemplate> parsed;
  // A request is a template's name on one line, and then the variables.
  engine_ = std::make_shared<ConfinedFunction>([&](const std::string& request) {
    const std::string name = request.substr(0, request.find('\n'));
    const auto entry = parsed.try_emplace(name, tokenizer.vocabulary().chat_templates.at(name)).first;
    return entry->second.render(request.substr(name.size()), now);
  });
}

std::string ChatTemplate::render(const Json& chat) const {
  const Vocabulary& vocabulary = tokenizer_.vocabulary();
  Json variables = {{"tools", nullptr}, {"documents", nullptr}, {"add_generation_prompt", false}};
  for (const auto& [name, text] : vocabulary.named_tokens) variables[name] = text;
  variables.update(chat);
  const bool uses_tools = !variables["tools"].is_null() && vocabulary.chat_templates.contains("tool_use");

  const auto [outcome, text] = (*engine_)((uses_tools ? "tool_use\n" : "default\n") + json_line(variables));
  using enum ConfinedFunction::Outcome;
  if (outcome == done) return to_valid_utf8(text);
  // The engine passes a failed allocation on as an error of its own.
  const bool is_too_large = outcome == too_large || text.ends_with(std::bad_alloc().what());
  if (outcome == threw && !is_too_large)
    throw ChatRejected(strfmt("the model's chat template fails with {}", quote(engine_cause(text))));
  refuse(
      "the model's chat template {}: replace it, or go without the template: quantize --set "
      "calibration.chat_template=false, or eval --no-chat-template",
      outcome == too_slow ? "takes more than its limit of CPU time"
      : is_too_large      ? "makes more text, or takes more memory, than its limit"
                          : "crashes the template engine");
}

}  // namespace vqround
