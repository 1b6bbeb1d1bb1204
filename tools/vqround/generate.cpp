#include "pipeline/generate.h"

#include <memory>
#include <nlohmann/json.hpp>

#include "command.h"
#include "files/json.h"

namespace vqround {

Command generate_command() {
  const auto request = std::make_shared<GenerateRequest>();
  std::vector<Flag> flags = {
      model_flag(request->model),
      adapter_flag(request->adapter),
      {"--prompt", "TEXT", "The text to continue", [request](const std::string& value) { request->prompt = value; },
       Flag::Kind::required},
      {"--chat", "", "Put the prompt into the model's chat template as a user's turn, and print the reply",
       [request](const std::string&) { request->is_chat = true; }, Flag::Kind::toggle},
      {"--system", "TEXT", "A system turn before it; implies --chat",
       [request](const std::string& value) {
         request->system = value;
         request->is_chat = true;
       }},
      count_flag("--max-tokens", "The most tokens to add [64]", request->max_tokens)};

  const auto run = [request](const Shared& shared) {
    request->device = shared.device;
    std::string text;
    generate(*request, [&](std::string_view piece) {
      if (!shared.json) print(text.empty() && !request->is_chat ? request->prompt + std::string(piece) : piece);
      text += piece;
    });
    print(shared.json ? json_line({{"text", text}}) + "\n" : "\n");
  };
  return {"generate",
          "Continue a prompt with the likeliest tokens, as a quick check of a model",
          flags,
          R"(MODEL may also be a GGUF file.

Examples:
  vqround generate --model ./quantized --prompt "The capital of France is"
  vqround generate --model ./quantized --chat --prompt "What is the capital of France?")",
          run,
          {{{"--temperature", "--top-p", "--top-k", "--seed"}, "it always takes the likeliest token"},
           {{"--max-new-tokens", "-n"}, "use --max-tokens"}}};
}

}  // namespace vqround
