#include "tokenizer/gguf_tokenizer.h"

#include <algorithm>
#include <cmath>

#include "tokenizer/bpe_codec.h"
#include "tokenizer/tokenizer_config.h"
#include "tokenizer/word_splits.h"

namespace vqround {
namespace {

constexpr size_t gguf_token_limit = size_t{1} << 20;
constexpr size_t gguf_token_bytes_limit = 1024;
constexpr size_t implied_merge_bytes_limit = 64'000'000;
constexpr const char* marked_space = "\u2581";

std::string tokenizer_key(std::string_view name) { return strfmt("tokenizer.ggml.{}", name); }

std::vector<Token> read_tokens(const GgufMetadata& keys) {
  const std::vector<std::string_view> texts = keys.texts(tokenizer_key("tokens"));
  const auto is_too_long = [](std::string_view text) { return text.size() > gguf_token_bytes_limit; };
  if (texts.empty() || texts.size() > gguf_token_limit || std::ranges::any_of(texts, is_too_long)) {
    keys.refuse_key(tokenizer_key("tokens"),
                    strfmt("1 to {} strings of at most {} bytes", gguf_token_limit, gguf_token_bytes_limit));
  }
  std::vector<int64_t> types = keys.integers(tokenizer_key("token_type"));
  std::vector<double> scores = keys.numbers(tokenizer_key("scores"));
  if (types.empty()) types.assign(texts.size(), 1);
  if (scores.empty()) scores.assign(texts.size(), 0);
  if (types.size() < texts.size()) keys.refuse_key(tokenizer_key("token_type"), "a type for each token");
  if (scores.size() < texts.size() || std::ranges::any_of(scores, [](double score) { return std::isnan(score); })) {
    keys.refuse_key(tokenizer_key("scores"), "a number for each token");
  }

  std::vector<Token> tokens(texts.size());
  for (size_t id = 0; id < tokens.size(); ++id) {
    const bool is_known = types[id] >= 1 && types[id] <= std::ssize(gguf_token_kinds);
    tokens[id] = {to_valid_utf8(texts[id]), is_known ? gguf_token_kinds[types[id] - 1] : TokenKind::unused,
                  static_cast<float>(scores[id])};
  }
  return tokens;
}

std::vector<AddedToken> added_among(const std::vector<Token>& tokens, const GgufMetadata& keys) {
  const bool is_phi3 = names_phi3(keys.text("general.name").value_or(""));
  std::vector<AddedToken> added;
  for (const auto& [text, kind, score, swallows_spaces] : tokens) {
    if (kind != TokenKind::control && kind != TokenKind::user_defined && kind != TokenKind::unknown) continue;
    added.push_back({.content = text,
                     .special = kind != TokenKind::user_defined,
                     .rstrip = is_phi3 && text != "<unk>" && text != "<s>" && text != "<|endoftext|>"});
  }
  return added;
}

void add_listed_merges(const GgufMetadata& keys, BpeModel& model) {
  if (!keys.contains(tokenizer_key("merges"))) keys.refuse_key(tokenizer_key("merges"), "a list of strings");
  for (const std::string_view merge : keys.texts(tokenizer_key("merges"))) {
    const size_t space = merge.find(' ', 1);
    if (space == std::string_view::npos) keys.refuse_key(tokenizer_key("merges"), "pairs with a space between");
    model.merges.emplace_back(merge.substr(0, space), merge.substr(space + 1));
  }
}

/// SentencePiece merges any two neighbours that spell a token, and those with the highest score first.
void add_implied_merges(const GgufMetadata& keys, const std::vector<Token>& tokens, BpeModel& model) {
  const std::unordered_set<std::string_view> spelled(model.tokens.begin(), model.tokens.end());
  std::vector<const Token*> by_score;
  for (const Token& token : tokens) {
    if (token.kind == TokenKind::normal) by_score.push_back(&token);
  }
  std::ranges::stable_sort(by_score, std::greater(), &Token::score);

  int32_t rank = 0;
  size_t bytes = 0;
  for (size_t i = 0; i < by_score.size(); ++i) {
    if (i > 0 && by_score[i]->score != by_score[i - 1]->score) ++rank;
    const std::string_view text = by_score[i]->text;
    for (size_t cut = 1; cut < text.size(); ++cut) {
      if (!spelled.contains(text.substr(0, cut)) || !spelled.contains(text.substr(cut))) continue;
      model.merges.emplace_back(text.substr(0, cut), text.substr(cut));
      model.merge_ranks.push_back(rank);
      bytes += text.size();
    }
    if (bytes > implied_merge_bytes_limit) {
      keys.refuse_key(tokenizer_key("tokens"),
                      strfmt("tokens whose merges take at most {}", human_bytes(implied_merge_bytes_limit)));
    }
  }
}

const WordSplit& named_word_split(const GgufMetadata& keys) {
  const std::string_view name = keys.text(tokenizer_key("pre")).value_or("default");
  if (const WordSplit* known = find_word_split(name)) return *known;
  std::vector<std::string> supported;
  for (const WordSplit& split : word_splits())
    supported.insert(supported.end(), split.names.begin(), split.names.end());
  refuse("{} has the pre-tokenizer {}, which is not supported: use a file with one of {}", quote(keys.file()),
         quote(name), join(supported));
}

void spell_in_bytes(const WordSplit& split, BpePipeline& pipeline) {
  std::vector<Split>& splits = pipeline.pre_tokenizer.splits;
  for (const std::string_view pattern : split.patterns) splits.push_back({Regex(std::string(pattern))});
  if (split.splits_digits)
    splits.insert(splits.size() > 1 ? splits.end() : splits.begin(), {.pattern = Regex(R"(\p{N})"), .of_digits = true});
  pipeline.pre_tokenizer.spelling = ByteLevel{};
  pipeline.model.ignore_merges = split.ignore_merges;
  pipeline.detokenizer = {ByteLevel{}};
}

void spell_as_sentencepiece(const std::vector<Token>& tokens, bool add_space_prefix, BpePipeline& pipeline) {
  pipeline.normalizer.emplace_back(Replace{" ", marked_space});
  pipeline.detokenizer = {Replace{marked_space, " "}, ByteFallback{}, Fuse{}};
  if (add_space_prefix) {
    pipeline.normalizer.emplace_back(Prepend{marked_space});
    pipeline.detokenizer.emplace_back(Strip{" ", 1, 0});
  }
  pipeline.model.byte_fallback = true;
  pipeline.model.fuse_unk = true;
  const auto unknown = std::ranges::find(tokens, TokenKind::unknown, &Token::kind);
  if (unknown != tokens.end()) pipeline.model.unk_token = unknown->text;
}

/// What llama.cpp takes for the keys that a file leaves out.
struct Defaults {
  bool add_bos = true;
  std::optional<int32_t> bos, eos;
};

Defaults fill_pipeline(std::string_view kind, const GgufMetadata& keys, const std::vector<Token>& tokens,
                       BpePipeline& pipeline) {
  if (kind == "llama") {
    spell_as_sentencepiece(tokens, keys.flag(tokenizer_key("add_space_prefix")).value_or(true), pipeline);
    add_implied_merges(keys, tokens, pipeline.model);
    return {true, 1, 2};
  }
  add_listed_merges(keys, pipeline.model);
  if (kind == "gemma4") {
    spell_as_sentencepiece(tokens, false, pipeline);
    return {};
  }
  const WordSplit& split = named_word_split(keys);
  spell_in_bytes(split, pipeline);
  if (keys.flag(tokenizer_key("normalizer.nfc")).value_or(false)) pipeline.normalizer = {NormalForm{}};
  return {split.add_bos, {}, {}};
}

void read_roles(const GgufMetadata& keys, const Defaults& defaults, Vocabulary& vocabulary) {
  const auto id_of = [&](std::string_view role, std::optional<int64_t> id) -> std::optional<int32_t> {
    if (const auto given = keys.integer(tokenizer_key(strfmt("{}_token_id", role)))) id = given;
    if (!id || *id < 0 || *id >= std::ssize(vocabulary.tokens)) return std::nullopt;
    return static_cast<int32_t>(*id);
  };
  vocabulary.bos = id_of("bos", defaults.bos);
  vocabulary.eos = id_of("eos", defaults.eos);
  vocabulary.unk = id_of("unknown", vocabulary.unk);
  vocabulary.pad = id_of("padding", std::nullopt);
  // Early Gemma 4 files wrongly say that no BOS is added, and llama.cpp overrules them.
  vocabulary.add_bos = keys.flag(tokenizer_key("add_bos_token")).value_or(defaults.add_bos) ||
                       keys.text(tokenizer_key("model")) == "gemma4";
  vocabulary.add_eos = keys.flag(tokenizer_key("add_eos_token")).value_or(false);
  if (vocabulary.add_bos && !vocabulary.bos) keys.refuse_key(tokenizer_key("bos_token_id"), "the id of a token");
  if (vocabulary.add_eos && !vocabulary.eos) keys.refuse_key(tokenizer_key("eos_token_id"), "the id of a token");
}

TokenizerConfig stops_and_templates(const GgufMetadata& keys) {
  TokenizerConfig config;
  config.stops = keys.integers(tokenizer_key("eos_token_ids"));
  for (const char* role : gguf_stop_roles) {
    if (const auto id = keys.integer(tokenizer_key(strfmt("{}_token_id", role)))) config.stops.push_back(*id);
  }
  const std::string key = "tokenizer.chat_template";
  if (const auto source = keys.text(key); source && !source->empty()) config.chat_templates["default"] = *source;
  for (const std::string_view name : keys.texts(key + "s")) {
    if (const auto source = keys.text(strfmt("{}.{}", key, name))) config.chat_templates.emplace(name, *source);
  }
  return config;
}

}  // namespace

bool names_phi3(std::string_view model_name) {
  const std::string name = ascii_lower(model_name);
  return name.find("phi-3") != std::string::npos || name.find("phi3") != std::string::npos;
}

TokenizerParts read_gguf_tokenizer(const GgufMetadata& keys) {
  const std::string_view kind = keys.text(tokenizer_key("model")).value_or("none");
  if (kind != "gpt2" && kind != "llama" && kind != "gemma4") {
    refuse("{} has the tokenizer {}, which is not supported: use a file with gpt2, llama or gemma4", quote(keys.file()),
           quote(kind));
  }
  std::vector<Token> tokens = read_tokens(keys);
  BpePipeline pipeline;
  pipeline.added_tokens = added_among(tokens, keys);
  for (const Token& token : tokens) pipeline.model.tokens.push_back(token.text);
  const Defaults defaults = fill_pipeline(kind, keys, tokens, pipeline);

  TokenizerParts parts;
  try {
    parts = build_tokenizer(std::move(pipeline));
  } catch (const InputError& error) {
    refuse("{}: {}", quote(keys.file()), error.what());
  }
  parts.vocabulary.tokens = std::move(tokens);
  read_roles(keys, defaults, parts.vocabulary);
  complete_vocabulary(parts.vocabulary, stops_and_templates(keys));
  return parts;
}

}  // namespace vqround
