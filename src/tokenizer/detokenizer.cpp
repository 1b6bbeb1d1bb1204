#include "tokenizer/detokenizer.h"

#include "base/strings.h"
#include "tokenizer/byte_spelling.h"

namespace vqround {
namespace {

void detokenize_step(const ByteLevel&, std::vector<std::string>& tokens) {
  std::string bytes;
  for (const std::string& token : tokens) bytes += from_byte_alphabet(token).value_or(token);
  tokens = {to_valid_utf8(bytes)};
}

void detokenize_step(const Metaspace& step, std::vector<std::string>& tokens) {
  bool drops_marker = step.prefix != Metaspace::Prefix::never;
  for (std::string& token : tokens) {
    token = replace_all(token, step.marker, drops_marker ? "" : " ");
    drops_marker = false;
  }
}

void detokenize_step(const Replace& step, std::vector<std::string>& tokens) {
  for (std::string& token : tokens) token = replace_all(token, step.pattern, step.content);
}

void detokenize_step(ByteFallback, std::vector<std::string>& tokens) {
  std::vector<std::string> result;
  std::string bytes;
  const auto end_run = [&] {
    if (!is_valid_utf8(bytes)) {
      result.insert(result.end(), bytes.size(), std::string(replacement_character));
    } else if (!bytes.empty()) {
      result.push_back(bytes);
    }
    bytes.clear();
  };
  for (std::string& token : tokens) {
    if (const std::optional<char> byte = byte_of_token(token)) {
      bytes += *byte;
    } else {
      end_run();
      result.push_back(std::move(token));
    }
  }
  end_run();
  tokens = std::move(result);
}

void detokenize_step(const Fuse& step, std::vector<std::string>& tokens) { tokens = {join(tokens, step.separator)}; }

void detokenize_step(const Strip& step, std::vector<std::string>& tokens) {
  for (std::string& token : tokens) {
    std::string_view rest = token;
    for (size_t i = 0; i < step.leading && rest.starts_with(step.content); ++i) rest.remove_prefix(step.content.size());
    for (size_t i = 0; i < step.trailing && rest.ends_with(step.content); ++i) rest.remove_suffix(step.content.size());
    token = std::string(rest);
  }
}

}  // namespace

std::string detokenize(const Detokenizer& detokenizer, std::vector<std::string> tokens) {
  for (const auto& step : detokenizer) std::visit([&](const auto& chosen) { detokenize_step(chosen, tokens); }, step);
  return join(tokens, "");
}

}  // namespace vqround
