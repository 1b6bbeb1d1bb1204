#include <memory>
#include <nlohmann/json.hpp>

#include "base/errors.h"
#include "chat/chat_template.h"
#include "chat/turns.h"
#include "command.h"
#include "files/text_file.h"
#include "plan/locate.h"

namespace vqround {
namespace {

struct TokenizeArguments {
  ModelChoice choice;
  std::string file;
  bool is_chat = false;
};

std::string rendered_chat(const std::filesystem::path& file, const Tokenizer& tokenizer) {
  Json chat = read_json(file);
  if (chat.is_array()) chat = {{"messages", chat}};
  if (!chat.contains("messages") || !is_chat(chat["messages"]))
    refuse(R"({} is no chat: give a list of turns with role and content, or an object with them in "messages")",
           quote(file));
  chat["messages"] = as_messages(chat["messages"]);
  return ChatTemplate(tokenizer).render(chat);
}

void run_tokenize(const TokenizeArguments& arguments, const Shared& shared) {
  constexpr size_t longest = 256'000'000;
  const Tokenizer tokenizer = Tokenizer::load(locate_any_model(arguments.choice, ModelFiles::tokenizer));
  const std::string text =
      arguments.is_chat ? rendered_chat(arguments.file, tokenizer) : read_text(arguments.file, longest);
  std::string ids;
  for (const int32_t id : arguments.is_chat ? tokenizer.encode_plain(text) : tokenizer.encode(text)) {
    if (!ids.empty()) ids += shared.json ? ',' : ' ';
    ids += std::to_string(id);
  }
  const std::string more = arguments.is_chat ? R"(,"text":)" + json_line(text) : "";
  print(shared.json ? strfmt("{{\"ids\":[{}]{}}}\n", ids, more) : ids + "\n");
}

}  // namespace

Command tokenize_command() {
  const auto arguments = std::make_shared<TokenizeArguments>();
  std::vector<Flag> flags = {model_flag(arguments->choice.model),
                             adapter_flag(arguments->choice.adapter),
                             {"--file", "FILE", "Plain text, up to 256 MB; /dev/stdin reads a pipe",
                              [arguments](const std::string& value) { arguments->file = value; }, Flag::Kind::required},
                             {"--chat", "", "The file is a chat in JSON, to put into the model's chat template",
                              [arguments](const std::string&) { arguments->is_chat = true; }, Flag::Kind::toggle}};
  return {"tokenize",
          "Print a file's token ids, with the model's special tokens",
          flags,
          R"(MODEL may also be a GGUF file.
A chat is a list of turns, or an object with messages and any of tools, add_generation_prompt and the template's own
variables. With --json, its text in the template is printed too.

Examples:
  vqround tokenize --model opt-125m --file notes.txt --json
  vqround tokenize --model qwen3-0.6b --chat --file chat.json --json)",
          [arguments](const Shared& shared) { run_tokenize(*arguments, shared); },
          {{{"--text", "--prompt"}, "pipe the text to --file /dev/stdin"}}};
}

}  // namespace vqround
