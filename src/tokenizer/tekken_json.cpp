#include "tokenizer/tekken_json.h"

#include <algorithm>
#include <nlohmann/json.hpp>

#include "base/errors.h"
#include "tokenizer/byte_spelling.h"

namespace vqround {
namespace {

constexpr size_t tekken_token_limit = size_t{1} << 20;
constexpr size_t tekken_token_bytes_limit = 256;
constexpr size_t tekken_merge_bytes_limit = 64'000'000;

std::string from_base64(std::string_view text) {
  constexpr std::string_view digits = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
  std::string bytes;
  uint32_t pending = 0;
  int bits = 0;
  for (const char letter : text.substr(0, text.find('='))) {
    const size_t digit = digits.find(letter);
    if (digit == std::string_view::npos)
      refuse("the token {} is not in base64; use the model's original file", quote(text));
    pending = (pending << 6 | digit) & 0xffff;
    bits += 6;
    if (bits >= 8) bytes += static_cast<char>(pending >> (bits -= 8));
  }
  return bytes;
}

std::vector<std::string> tekken_special_tokens(const nlohmann::json& document) {
  // Files of the first versions do not list theirs.
  std::vector<std::string> tokens = {"<unk>",
                                     "<s>",
                                     "</s>",
                                     "[INST]",
                                     "[/INST]",
                                     "[AVAILABLE_TOOLS]",
                                     "[/AVAILABLE_TOOLS]",
                                     "[TOOL_RESULTS]",
                                     "[/TOOL_RESULTS]",
                                     "[TOOL_CALLS]",
                                     "[IMG]",
                                     "<pad>",
                                     "[IMG_BREAK]",
                                     "[IMG_END]",
                                     "[PREFIX]",
                                     "[MIDDLE]",
                                     "[SUFFIX]",
                                     "[SYSTEM_PROMPT]",
                                     "[/SYSTEM_PROMPT]",
                                     "[TOOL_CONTENT]"};
  if (const auto listed = document.find("special_tokens"); listed != document.end() && !listed->is_null()) {
    tokens.assign(listed->size(), "");
    for (const nlohmann::json& token : *listed) {
      const auto rank = token.at("rank").get<size_t>();
      if (rank >= tokens.size()) refuse("the ranks of its special tokens have a gap; use the model's original file");
      tokens[rank] = token.at("token_str").get<std::string>();
    }
  }
  const size_t count = document.at("config").value("default_num_special_tokens", tokens.size());
  if (count < std::max<size_t>(tokens.size(), 3) || count > tekken_token_limit)
    refuse("it has room for {} special tokens, and names {}; use the model's original file", count, tokens.size());
  while (tokens.size() < count) tokens.push_back(strfmt("<SPECIAL_{}>", tokens.size()));
  return tokens;
}

/// tiktoken joins any two neighbours that spell a token, and those that spell the lowest rank first.
void add_ranked_merges(const std::vector<std::string>& ranked, BpeModel& model) {
  std::unordered_map<std::string_view, size_t> ranks;
  for (const std::string& token : ranked) ranks.emplace(token, ranks.size());
  size_t bytes = 0;
  for (int32_t rank = 0; const std::string_view token : ranked) {
    std::vector<std::array<size_t, 3>> cuts;
    for (size_t cut = 1; cut < token.size(); ++cut) {
      const auto left = ranks.find(token.substr(0, cut)), right = ranks.find(token.substr(cut));
      if (left != ranks.end() && right != ranks.end()) cuts.push_back({left->second, right->second, cut});
    }
    std::ranges::sort(cuts);  // As transformers lists them, for formats in which merges cannot tie.
    for (const auto& [left, right, cut] : cuts) {
      model.merges.emplace_back(to_byte_alphabet(token.substr(0, cut)), to_byte_alphabet(token.substr(cut)));
      model.merge_ranks.push_back(rank);
    }
    ++rank;
    bytes += cuts.size() * token.size();
    if (bytes > tekken_merge_bytes_limit)
      refuse("its tokens imply more than the limit of {} of merges; use the model's original file",
             human_bytes(tekken_merge_bytes_limit));
  }
}

}  // namespace

BpePipeline parse_tekken_json(const nlohmann::json& document) try {
  const nlohmann::json& config = document.at("config");
  BpePipeline pipeline;
  std::vector<std::string>& tokens = pipeline.model.tokens = tekken_special_tokens(document);
  for (const std::string& token : tokens) pipeline.added_tokens.push_back({token});

  // The file may list more tokens than the model has.
  const size_t size = config.value("default_vocab_size", tokens.size() + document.at("vocab").size());
  if (size > tekken_token_limit)
    refuse("it has more than the limit of {} tokens; use the model's original file", tekken_token_limit);
  std::vector<std::string> ranked;
  for (const nlohmann::json& token : document.at("vocab")) {
    if (tokens.size() >= size) break;
    const std::string& bytes = ranked.emplace_back(from_base64(token.at("token_bytes").get_ref<const std::string&>()));
    if (bytes.size() > tekken_token_bytes_limit)
      refuse("it has a token longer than the limit of {} bytes; use the model's original file",
             tekken_token_bytes_limit);
    tokens.push_back(to_byte_alphabet(bytes));
  }
  add_ranked_merges(ranked, pipeline.model);
  pipeline.model.ignore_merges = true;
  pipeline.pre_tokenizer = {{Split{Regex(config.at("pattern").get<std::string>())}}, ByteLevel{}};
  pipeline.detokenizer = {ByteLevel{}};
  return pipeline;
} catch (const nlohmann::json::exception& error) {
  refuse("it does not describe a Tekken tokenizer ({}); use the model's original file", quote(error.what()));
}

}  // namespace vqround
