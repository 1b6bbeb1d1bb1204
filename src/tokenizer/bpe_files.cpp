#include "tokenizer/bpe_files.h"

#include <algorithm>
#include <nlohmann/json.hpp>

#include "base/errors.h"
#include "files/json.h"
#include "files/text_file.h"
#include "tokenizer/llama_class.h"
#include "tokenizer/tekken_json.h"
#include "tokenizer/tiktoken.h"
#include "tokenizer/tokenizer_json.h"
#include "tokenizer/word_splits.h"

namespace vqround {
namespace {

constexpr size_t merges_file_limit = 64'000'000;

/// Returns `read()`, and puts the name of `file` before any refusal.
template <class Read>
auto naming_file(const std::filesystem::path& file, const Read& read) try {
  return read();
} catch (const InputError& error) {
  refuse("{}: {}", quote(file), error.what());
}

std::vector<std::pair<std::string, std::string>> parse_merge_lines(std::string_view text) {
  std::vector<std::pair<std::string, std::string>> merges;
  while (!text.empty()) {
    const size_t end = std::min(text.find('\n'), text.size() - 1);
    const std::string_view line = trim(text.substr(0, end + 1));
    if (!line.empty() && !line.starts_with("#version")) merges.push_back(split_merge(line));
    text.remove_prefix(end + 1);
  }
  return merges;
}

bool is_qwen2_tokenizer(const ModelFolder& folder, const TokenizerConfig& config) {
  if (config.tokenizer_class.empty()) return config.model_type.starts_with("qwen");
  if (config.tokenizer_class.starts_with("Qwen2Tokenizer")) return true;
  if (config.tokenizer_class.starts_with("GPT2Tokenizer")) return false;
  refuse("{}: the class {} is not supported without a tokenizer.json, as GPT2Tokenizer and Qwen2Tokenizer are; add one",
         quote(folder / "tokenizer_config.json"), quote(config.tokenizer_class));
}

Split qwen2_split() {
  return {Regex(R"((?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}| ?[^\s\p{L}\p{N}]+[\r\n]*)"
                R"(|\s*[\r\n]+|\s+(?!\S)|\s+)")};
}

}  // namespace

TokenizerParts read_tokenizer_json(const std::filesystem::path& file, const TokenizerConfig& config) {
  const nlohmann::json document = read_large_json(file);
  return naming_file(file, [&] {
    BpePipeline pipeline = parse_tokenizer_json(document);
    if (pipeline.model.byte_fallback && has_llama_class(config)) spell_as_llama_class(config, pipeline);
    pipeline.added_tokens = config.added_tokens(std::move(pipeline.added_tokens));
    return build_tokenizer(std::move(pipeline));
  });
}

TokenizerParts read_tekken(const std::filesystem::path& file, const TokenizerConfig& config) {
  const nlohmann::json document = read_large_json(file);
  TokenizerParts parts = naming_file(file, [&] {
    BpePipeline pipeline = parse_tekken_json(document);
    pipeline.added_tokens = config.added_tokens(std::move(pipeline.added_tokens));
    return build_tokenizer(std::move(pipeline));
  });
  // Every such vocabulary starts with <unk>, <s> and </s>, and Mistral's own library puts <s> before each text.
  Vocabulary& vocabulary = parts.vocabulary;
  vocabulary.unk = 0;
  if (config.bos.text.empty()) vocabulary.bos = 1;
  if (config.eos.text.empty()) vocabulary.eos = 2;
  vocabulary.add_bos = config.add_bos.value_or(true);
  vocabulary.add_eos = config.add_eos.value_or(false);
  return parts;
}

TokenizerParts read_tiktoken(const std::filesystem::path& file, const TokenizerConfig& config) {
  // The pattern is in the class's code, which vqround never runs.
  if (config.tokenizer_class != "TikTokenTokenizer") {
    refuse("{} is read only for Kimi's TikTokenTokenizer, and the class is {}; add a tokenizer.json", quote(file),
           quote(config.tokenizer_class));
  }
  const std::string text = read_text(file, merges_file_limit);
  return naming_file(file, [&] {
    BpePipeline pipeline = parse_tiktoken(text, std::string(find_word_split("kimi-k2")->patterns.front()));
    pipeline.added_tokens = config.added_tokens();
    return build_tokenizer(std::move(pipeline));
  });
}

TokenizerParts read_vocab_and_merges(const ModelFolder& folder, const TokenizerConfig& config) {
  BpePipeline pipeline;
  ByteLevel byte_level{config.add_prefix_space.value_or(false), std::nullopt};
  if (is_qwen2_tokenizer(folder, config)) {
    pipeline.normalizer = {NormalForm{}};
    pipeline.pre_tokenizer.splits = {qwen2_split()};
  } else {
    byte_level.split = gpt2_split();
  }
  pipeline.pre_tokenizer.spelling = byte_level;
  pipeline.detokenizer = {ByteLevel{}};
  pipeline.added_tokens = config.added_tokens();

  const nlohmann::json ids = read_large_json(folder / "vocab.json");
  const std::string merges = read_text(folder / "merges.txt", merges_file_limit);
  pipeline.model.tokens = naming_file(folder / "vocab.json", [&] { return parse_token_ids(ids); });
  // Both classes take this for their end token if the config names none, as that of GPT-2 does not.
  const std::string usual_end = "<|endoftext|>";
  if (config.eos.text.empty() && ids.contains(usual_end))
    pipeline.added_tokens.push_back(parse_added_token(usual_end, true));
  TokenizerParts parts = naming_file(folder / "merges.txt", [&] {
    pipeline.model.merges = parse_merge_lines(merges);
    if (pipeline.model.merges.empty()) refuse("it holds no merges; use the model's original file");
    return build_tokenizer(std::move(pipeline));
  });
  parts.vocabulary.add_bos = config.add_bos.value_or(config.model_type == "opt");
  parts.vocabulary.add_eos = config.add_eos.value_or(false);
  return parts;
}

}  // namespace vqround
