#include "tokenizer/tekken_json.h"

#include <algorithm>
#include <nlohmann/json.hpp>

#include "base/errors.h"
#include "tokenizer/tiktoken.h"

namespace vqround {
namespace {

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
  if (count < std::max<size_t>(tokens.size(), 3) || count > ranked_token_limit)
    refuse("it has room for {} special tokens, and names {}; use the model's original file", count, tokens.size());
  while (tokens.size() < count) tokens.push_back(strfmt("<SPECIAL_{}>", tokens.size()));
  return tokens;
}

}  // namespace

BpePipeline parse_tekken_json(const nlohmann::json& document) try {
  const nlohmann::json& config = document.at("config");
  BpePipeline pipeline;
  std::vector<std::string>& tokens = pipeline.model.tokens = tekken_special_tokens(document);
  for (const std::string& token : tokens) pipeline.added_tokens.push_back({token});

  // The file may list more tokens than the model has.
  const size_t size = config.value("default_vocab_size", tokens.size() + document.at("vocab").size());
  if (size > ranked_token_limit)
    refuse("it has more than the limit of {} tokens; use the model's original file", ranked_token_limit);
  std::vector<std::string_view> ranked;
  for (const nlohmann::json& token : document.at("vocab")) {
    if (tokens.size() + ranked.size() < size) ranked.push_back(token.at("token_bytes").get_ref<const std::string&>());
  }
  add_ranked_tokens(ranked, config.at("pattern").get<std::string>(), pipeline);
  return pipeline;
} catch (const nlohmann::json::exception& error) {
  refuse("it does not describe a Tekken tokenizer ({}); use the model's original file", quote(error.what()));
}

}  // namespace vqround
