#include "tokenizer/tiktoken.h"

#include <algorithm>

#include "base/errors.h"
#include "tokenizer/byte_spelling.h"

namespace vqround {
namespace {

constexpr size_t ranked_token_bytes_limit = 256;
constexpr size_t ranked_merge_bytes_limit = 64'000'000;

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
    if (bytes > ranked_merge_bytes_limit)
      refuse("its tokens imply more than the limit of {} of merges; use the model's original file",
             human_bytes(ranked_merge_bytes_limit));
  }
}

}  // namespace

void add_ranked_tokens(const std::vector<std::string_view>& ranked, const std::string& pattern, BpePipeline& pipeline) {
  std::vector<std::string> decoded;
  for (const std::string_view token : ranked) {
    const std::string& bytes = decoded.emplace_back(from_base64(token));
    if (bytes.size() > ranked_token_bytes_limit)
      refuse("it has a token longer than the limit of {} bytes; use the model's original file",
             ranked_token_bytes_limit);
    pipeline.model.tokens.push_back(to_byte_alphabet(bytes));
  }
  add_ranked_merges(decoded, pipeline.model);
  pipeline.model.ignore_merges = true;
  pipeline.pre_tokenizer = {{Split{Regex(pattern)}}, ByteLevel{}};
  pipeline.detokenizer = {ByteLevel{}};
}

BpePipeline parse_tiktoken(std::string_view text, const std::string& pattern) {
  std::vector<std::string_view> ranked;
  while (!text.empty()) {
    const size_t end = std::min(text.find_first_of("\r\n"), text.size() - 1);
    const std::string_view line = trim(text.substr(0, end + 1));
    text.remove_prefix(end + 1);
    if (line.empty()) continue;
    const size_t space = std::min(line.find_first_of(" \t"), line.size());
    if (trim(line.substr(space)) != std::to_string(ranked.size()))
      refuse("the line {} is not a token with the rank {}; use the model's original file", quote(line), ranked.size());
    if (ranked.size() == ranked_token_limit)
      refuse("it has more than the limit of {} tokens; use the model's original file", ranked_token_limit);
    ranked.push_back(line.substr(0, space));
  }
  if (ranked.empty()) refuse("it holds no tokens; use the model's original file");
  BpePipeline pipeline;
  add_ranked_tokens(ranked, pattern, pipeline);
  return pipeline;
}

}  // namespace vqround
