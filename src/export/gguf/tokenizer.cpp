#include "export/gguf/tokenizer.h"

#include <algorithm>
#include <nlohmann/json.hpp>
#include <set>

#include "base/errors.h"
#include "tokenizer/gguf_tokenizer.h"
#include "tokenizer/tokenizer.h"
#include "tokenizer/unicode.h"
#include "tokenizer/word_splits.h"

namespace vqround {
namespace {

[[noreturn]] void refuse_tokenizer(const Checkpoint& source, std::string_view cause) {
  refuse("gguf cannot hold the tokenizer in {}, which {}: use --format compressed-tensors", quote(source.folder),
         cause);
}

int32_t token_type(TokenKind kind) {
  return static_cast<int32_t>(std::ranges::find(gguf_token_kinds, kind) - gguf_token_kinds.begin()) + 1;
}

/// Pads the tokens to the embedding's rows. Added tokens past those, which the model cannot read, are dropped.
std::vector<Token> embedded_tokens(const Checkpoint& source, std::vector<Token> tokens) {
  const auto rows = static_cast<size_t>(source.config.vocabulary);
  for (size_t id = rows; id < tokens.size(); ++id) {
    if (tokens[id].kind == TokenKind::normal) {
      refuse_tokenizer(source, strfmt("has {} tokens for an embedding of {} rows", tokens.size(), rows));
    }
  }
  tokens.resize(rows);
  for (size_t id = 0; id < rows; ++id) {
    // llama.cpp needs every token to have a text of its own.
    if (tokens[id].text.empty()) tokens[id] = {strfmt("[PAD{}]", id), TokenKind::unused};
  }
  return tokens;
}

bool is_enclosed(std::string_view text, std::string_view start, std::string_view end) {
  return text.starts_with(start) && text.ends_with(end);
}

/// An added token as llama.cpp needs it, which finds such a token in the raw text, and prints it unless it is of the
/// kind `control`.
Token as_gguf_token(Token token, bool has_gemma4_merges) {
  constexpr std::string_view marked_space = "\u2581";
  // llama-server reads Gemma 4's thoughts and tool calls from the text, so their markers must be printed.
  static const std::set<std::string_view> markers = {
      "<|channel>", "<channel|>", "<|tool_call>", "<tool_call|>", "<|tool_response>", "<tool_response|>", "<|\"|>"};
  const std::string_view text = token.text;
  if (has_gemma4_merges) {
    // The merges spell runs of spaces with the marker, and make these tokens by themselves.
    if (token.kind == TokenKind::user_defined && text.find(marked_space) != std::string::npos)
      token.kind = TokenKind::normal;
    if (markers.contains(text)) token.kind = TokenKind::user_defined;
  } else if (token.kind == TokenKind::user_defined) {
    // Publishers often forget to mark these as special.
    if (is_enclosed(text, "<|", "|>") || is_enclosed(text, "<\uFF5C", "\uFF5C>") || is_enclosed(text, "<unused", ">") ||
        text == "<pad>" || text == "<mask>" || text == "<2mass>" || text == "[@BOS@]") {
      token.kind = TokenKind::control;
    } else {
      token.text = replace_all(token.text, marked_space, " ");
    }
  }
  return token;
}

bool has_merging_tokenizer(const Checkpoint& source, const Vocabulary& vocabulary) {
  return vocabulary.style == Vocabulary::Style::sentencepiece && !source.config.gguf.merging_tokenizer.empty() &&
         !vocabulary.merges.empty() && !vocabulary.add_space_prefix;
}

/// The id that the tokenizer names, or else the first under `key` in config.json, if the embedding has it.
std::optional<int32_t> special_id(const Checkpoint& source, std::optional<int32_t> named, const char* key) {
  if (named && *named < source.config.vocabulary) return named;
  const Json& json = source.json->contains(key) || !source.json->contains("text_config")
                         ? *source.json
                         : source.json->at("text_config");
  for (const Json& id : json.value(key, Json())) {
    if (id.is_number_unsigned() && id < source.config.vocabulary) return id.get<int32_t>();
  }
  return {};
}

std::vector<std::string> merge_texts(const Vocabulary& vocabulary) {
  std::vector<std::string> merges;
  merges.reserve(vocabulary.merges.size());
  for (const Merge& merge : vocabulary.merges) {
    merges.push_back(vocabulary.tokens[merge.left].text + " " + vocabulary.tokens[merge.right].text);
  }
  return merges;
}

GgufKeys byte_level_keys(const Checkpoint& source, const Vocabulary& vocabulary) {
  if (vocabulary.add_space_prefix) refuse_tokenizer(source, "puts a space before byte-level text");
  // GLM cuts words as Llama 3 does, but llama.cpp decodes them differently.
  const bool is_glm = source.config.family.starts_with("glm");
  const auto split = std::ranges::find_if(word_splits(), [&](const WordSplit& known) {
    if (is_glm && known.names.front() == "llama-bpe") return false;
    return known.has_patterns(vocabulary.split_patterns) && vocabulary.splits_digits == known.splits_digits &&
           vocabulary.ignore_merges == known.ignore_merges;
  });
  if (split == word_splits().end()) {
    refuse_tokenizer(
        source,
        "cuts text into words unlike those of GPT-2, SmolLM, Qwen2, Llama 3, Mistral, Phi-4, DeepSeek and Kimi");
  }
  return {
      {"model", std::string("gpt2")}, {"pre", std::string(split->names.front())}, {"merges", merge_texts(vocabulary)}};
}

GgufKeys sentencepiece_keys(const Checkpoint& source, const Vocabulary& vocabulary, const std::vector<Token>& tokens) {
  if (vocabulary.splits_digits || !vocabulary.split_patterns.empty()) {
    refuse_tokenizer(source, "cuts SentencePiece text into words");
  }
  if (std::ranges::count(tokens, TokenKind::byte, &Token::kind) != 256) {
    refuse_tokenizer(source, "lacks the byte tokens that llama.cpp falls back on");
  }
  std::vector<float> scores(tokens.size());
  std::ranges::transform(tokens, scores.begin(), &Token::score);
  if (has_merging_tokenizer(source, vocabulary)) {
    return {{"model", source.config.gguf.merging_tokenizer},
            {"scores", std::move(scores)},
            {"merges", merge_texts(vocabulary)}};
  }
  return {{"model", std::string("llama")}, {"pre", std::string("default")}, {"scores", std::move(scores)}};
}

/// As llama.cpp's converter does, this writes each character of a name that is no letter or digit as an underscore.
void add_chat_templates(const Vocabulary& vocabulary, GgufKeys& keys) {
  const std::string key = "tokenizer.chat_template";
  std::vector<std::string> names;
  for (const auto& [own_name, source] : vocabulary.chat_templates) {
    std::string name = own_name;
    std::ranges::replace_if(name, [](unsigned char c) { return std::isalnum(c) == 0; }, '_');
    while (name.empty() || std::ranges::count(names, name) > 0) name += '_';
    if (name != "default") names.push_back(name);
    keys.emplace_back(name == "default" ? key : strfmt("{}.{}", key, name), source);
  }
  if (!names.empty()) keys.emplace_back(key + "s", names);
}

}  // namespace

bool needs_phi3_name(const Vocabulary& vocabulary) {
  const auto has = [&](const char* text) { return std::ranges::count(vocabulary.tokens, text, &Token::text) > 0; };
  // With such a name, llama.cpp aborts unless it finds these four.
  return has("<unk>") && has("<s>") && has("</s>") && has("<|endoftext|>") &&
         std::ranges::any_of(vocabulary.tokens, &Token::swallows_spaces);
}

GgufKeys tokenizer_keys(const Checkpoint& source) {
  const Tokenizer tokenizer = Tokenizer::load(source.files());
  const Vocabulary& vocabulary = tokenizer.vocabulary();
  if (!vocabulary.normalizer.empty() && vocabulary.normalizer != "NFC") {
    refuse_tokenizer(source, "normalizes text to " + vocabulary.normalizer);
  }
  const std::optional<int32_t> bos = special_id(source, vocabulary.bos, "bos_token_id");
  const std::optional<int32_t> eos = special_id(source, vocabulary.eos, "eos_token_id");
  if (!eos) {
    refuse("the model in {} names no end-of-text token, which gguf needs: set eos_token_id in its config.json",
           quote(source.folder));
  }

  const std::vector<Token> tokens = embedded_tokens(source, vocabulary.tokens);
  GgufKeys keys = vocabulary.style == Vocabulary::Style::byte_level ? byte_level_keys(source, vocabulary)
                                                                    : sentencepiece_keys(source, vocabulary, tokens);
  std::vector<std::string> texts;
  std::vector<int32_t> types;
  const bool merges = has_merging_tokenizer(source, vocabulary);
  for (const Token& own : tokens) {
    const Token token = as_gguf_token(own, merges);
    texts.push_back(token.text);
    types.push_back(token_type(token.kind));
  }
  keys.emplace_back("tokens", std::move(texts));
  keys.emplace_back("token_type", std::move(types));

  const auto add_id = [&](const std::string& key, std::optional<int32_t> id) {
    if (id && *id < std::ssize(tokens)) keys.emplace_back(key, static_cast<uint32_t>(*id));
  };
  // Without a BOS, llama.cpp would take an ordinary token for it.
  add_id("bos_token_id", bos ? bos : eos);
  add_id("eos_token_id", eos);
  Tokens stops = vocabulary.stops;
  std::erase_if(stops, [&](int32_t id) { return id == eos || id >= std::ssize(tokens); });
  for (size_t i = 0; i < std::min(stops.size(), gguf_stop_roles.size()); ++i)
    add_id(strfmt("{}_token_id", gguf_stop_roles[i]), stops[i]);
  stops.insert(stops.begin(), *eos);
  if (stops.size() > 1) keys.emplace_back("eos_token_ids", stops);  // Ollama's own key.
  add_id("unknown_token_id", vocabulary.unk);
  add_id("padding_token_id", vocabulary.pad);
  keys.emplace_back("add_bos_token", vocabulary.add_bos || merges);
  // Trainers save tokenizers that add EOS, and llama.cpp's programs abort on a language model that asks for it.
  keys.emplace_back("add_eos_token", false);
  if (vocabulary.normalizer == "NFC") keys.emplace_back("normalizer.nfc", true);
  keys.emplace_back("add_space_prefix", vocabulary.add_space_prefix);

  for (auto& [key, value] : keys) key.insert(0, "tokenizer.ggml.");
  add_chat_templates(vocabulary, keys);
  return keys;
}

}  // namespace vqround
