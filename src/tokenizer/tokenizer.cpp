#include "tokenizer/tokenizer.h"

#include "base/errors.h"
#include "files/file.h"
#include "tokenizer/bpe_files.h"
#include "tokenizer/codec.h"
#include "tokenizer/gguf_tokenizer.h"
#include "tokenizer/sentencepiece_file.h"
#include "tokenizer/tokenizer_config.h"
#include "tokenizer/unicode.h"
#include "weights/gguf_folder.h"
#include "weights/gguf_reader.h"

namespace vqround {
namespace {

TokenizerParts read_tokenizer_files(const ModelFolder& folder, const TokenizerConfig& config) {
  const std::filesystem::path model_file = folder / "tokenizer.model";
  if (is_listed(folder / "tokenizer.json")) {
    TokenizerParts parts = read_tokenizer_json(folder / "tokenizer.json", config);
    if (parts.vocabulary.style == Vocabulary::Style::sentencepiece && is_listed(model_file)) {
      copy_sentencepiece_scores(model_file, parts.vocabulary.tokens);
    }
    return parts;
  }
  if (is_listed(model_file)) return read_sentencepiece(model_file, config);
  if (is_listed(folder / "vocab.json")) return read_vocab_and_merges(folder, config);
  if (is_listed(folder / "tekken.json")) return read_tekken(folder / "tekken.json", config);
  if (is_listed(folder / "tiktoken.model")) return read_tiktoken(folder / "tiktoken.model", config);
  refuse(
      "{} has no tokenizer.json, tokenizer.model, tekken.json, tiktoken.model, or vocab.json with merges.txt; copy the "
      "model's tokenizer there",
      quote(folder.model()));
}

void append_ids(const Codec& codec, std::string_view text, Tokens& ids) {
  if (is_valid_utf8(text)) {
    codec.encode(text, ids);
  } else {
    codec.encode(to_valid_utf8(text), ids);
  }
}

}  // namespace

Tokenizer Tokenizer::load(const std::filesystem::path& path) { return load(ModelFolder(path)); }

Tokenizer Tokenizer::load(const ModelFolder& folder) {
  const std::filesystem::path& path = folder.model();
  if (is_gguf_file(path)) return Tokenizer(read_gguf_tokenizer(read_gguf(path).keys));
  const TokenizerConfig config = read_tokenizer_config(folder);
  TokenizerParts parts = read_tokenizer_files(folder, config);
  Vocabulary& vocabulary = parts.vocabulary;
  complete_vocabulary(vocabulary, config);
  if ((vocabulary.add_bos && !vocabulary.bos) || (vocabulary.add_eos && !vocabulary.eos)) {
    refuse(
        "the tokenizer in {} adds a BOS or EOS token but names none; set bos_token and eos_token in its "
        "tokenizer_config.json",
        quote(path));
  }
  return Tokenizer(std::move(parts));
}

Tokenizer::Tokenizer(TokenizerParts parts) : parts_(std::make_shared<const TokenizerParts>(std::move(parts))) {}

const Vocabulary& Tokenizer::vocabulary() const { return parts_->vocabulary; }

std::optional<int32_t> Tokenizer::opening() const {
  const Vocabulary& own = vocabulary();
  if (own.add_bos || !own.bos) return own.bos;
  // Some models name the opening of a turn as their BOS, but then their templates spell it out.
  const auto chat = own.chat_templates.find("default");
  const bool template_adds_it = chat != own.chat_templates.end() && chat->second.find("bos_token") != std::string::npos;
  return template_adds_it || own.tokens[*own.bos].text == "<bos>" ? own.bos : std::nullopt;
}

Tokens Tokenizer::encode(std::string_view text) const {
  Tokens ids;
  if (vocabulary().add_bos) ids.push_back(bos().value());
  append_ids(*parts_->codec, text, ids);
  if (vocabulary().add_eos) ids.push_back(eos().value());
  return ids;
}

Tokens Tokenizer::encode_plain(std::string_view text) const {
  Tokens ids;
  append_ids(*parts_->codec, text, ids);
  return ids;
}

std::string Tokenizer::decode(std::span<const int32_t> ids) const {
  std::vector<std::string> texts;
  for (const int32_t id : ids) {
    if (id < 0 || id >= size()) continue;
    const Token& token = vocabulary().tokens[id];
    const bool special = token.kind == TokenKind::control || token.kind == TokenKind::unknown;
    if (!special && !token.text.empty()) texts.push_back(token.text);
  }
  return parts_->codec->decode(std::move(texts));
}

}  // namespace vqround
