#include "tokenizer/bpe_codec.h"

#include <unordered_map>
#include <utility>

#include "base/errors.h"
#include "tokenizer/byte_spelling.h"

namespace vqround {
namespace {

class BpeCodec final : public Codec {
 public:
  BpeCodec(BpePipeline pipeline, std::unique_ptr<const Bpe> bpe)
      : normalizer_(std::move(pipeline.normalizer)),
        pre_tokenizer_(std::move(pipeline.pre_tokenizer)),
        bpe_(std::move(bpe)),
        detokenizer_(std::move(pipeline.detokenizer)) {
    for (AddedToken& token : pipeline.added_tokens) {
      if (token.normalized) {
        const std::string normalized = normalize(normalizer_, token.content);
        respellings_.emplace(std::exchange(token.content, normalized), normalized);
      }
      AddedTokenFinder& finder = token.normalized ? normalized_tokens_ : raw_tokens_;
      finder.insert(std::move(token));
    }
  }

  void encode(std::string_view text, Tokens& ids) const override {
    raw_tokens_.encode(text, ids, [&](std::string_view raw) {
      const std::string normalized = normalize(normalizer_, raw);
      normalized_tokens_.encode(normalized, ids, [&](std::string_view part) {
        const bool starts_input = raw.data() == text.data() && part.data() == normalized.data();
        for_each_word(pre_tokenizer_, part, starts_input, [&](std::string_view word) { bpe_->encode(word, ids); });
      });
    });
  }

  std::string decode(std::vector<std::string> tokens) const override {
    for (std::string& token : tokens) {
      if (const auto found = respellings_.find(token); found != respellings_.end()) token = found->second;
    }
    return detokenize(detokenizer_, std::move(tokens));
  }

 private:
  AddedTokenFinder raw_tokens_;
  Normalizer normalizer_;
  AddedTokenFinder normalized_tokens_;
  std::unordered_map<std::string, std::string> respellings_;  ///< Those tokens as the normalizer spells them.
  PreTokenizer pre_tokenizer_;
  std::unique_ptr<const Bpe> bpe_;
  Detokenizer detokenizer_;
};

TokenKind kind_in_model(const std::string& token, const BpeModel& model) {
  if (token.empty()) return TokenKind::unused;
  if (token == model.unk_token) return TokenKind::unknown;
  return model.byte_fallback && byte_of_token(token) ? TokenKind::byte : TokenKind::normal;
}

/// Gives scores that order the tokens as the merges do: minus the rank of the first merge that makes each.
void derive_scores(Vocabulary& vocabulary) {
  const int64_t count = std::ssize(vocabulary.merges);
  for (Token& token : vocabulary.tokens) {
    if (token.kind == TokenKind::normal) token.score = static_cast<float>(-count);
  }
  for (int64_t rank = count - 1; rank >= 0; --rank) {
    vocabulary.tokens[vocabulary.merges[rank].merged].score = static_cast<float>(-rank);
  }
}

void describe(const Normalizer& normalizer, Vocabulary& vocabulary) {
  for (const auto& step : normalizer) {
    if (std::holds_alternative<Prepend>(step)) vocabulary.add_space_prefix = true;
    if (const auto* form = std::get_if<NormalForm>(&step)) {
      vocabulary.normalizer = strfmt("NF{}{}", form->compatible ? "K" : "", form->composed ? "C" : "D");
    }
  }
}

void describe(const PreTokenizer& pre_tokenizer, const Normalizer& normalizer, Vocabulary& vocabulary) {
  const bool spaces_are_gone = normalize(normalizer, "a a").find(' ') == std::string::npos;
  for (const Split& split : pre_tokenizer.splits) {
    // Gemma's tokenizer cuts at spaces after it has replaced them all, which cuts nothing.
    if (spaces_are_gone && split.keeps_gaps && split.pattern.pattern() == " ") continue;
    if (split.of_digits) {
      vocabulary.splits_digits = true;
    } else {
      // A split that joins words is like none of llama.cpp's, so its pattern is not passed off as one of theirs.
      vocabulary.split_patterns.push_back(split.joins_previous ? "" : split.pattern.pattern());
    }
  }
  if (const auto* byte_level = std::get_if<ByteLevel>(&pre_tokenizer.spelling)) {
    vocabulary.style = Vocabulary::Style::byte_level;
    vocabulary.add_space_prefix |= byte_level->add_prefix_space;
    if (byte_level->split) vocabulary.split_patterns.push_back(byte_level->split->pattern.pattern());
  }
  if (const auto* metaspace = std::get_if<Metaspace>(&pre_tokenizer.spelling)) {
    vocabulary.add_space_prefix |= metaspace->prefix != Metaspace::Prefix::never;
  }
}

Vocabulary vocabulary_of(const Bpe& bpe, const BpePipeline& pipeline) {
  Vocabulary vocabulary;
  vocabulary.tokens.reserve(bpe.model().tokens.size() + pipeline.added_tokens.size());
  for (const std::string& token : bpe.model().tokens) {
    vocabulary.tokens.push_back({token, kind_in_model(token, bpe.model())});
  }
  vocabulary.merges = bpe.merges();
  vocabulary.ignore_merges = bpe.model().ignore_merges;
  describe(pipeline.normalizer, vocabulary);
  describe(pipeline.pre_tokenizer, pipeline.normalizer, vocabulary);
  if (vocabulary.style == Vocabulary::Style::sentencepiece) derive_scores(vocabulary);
  vocabulary.unk = bpe.find(bpe.model().unk_token);
  vocabulary.bos = pipeline.leading_id;
  vocabulary.eos = pipeline.trailing_id;
  vocabulary.add_bos = vocabulary.bos.has_value();
  vocabulary.add_eos = vocabulary.eos.has_value();
  return vocabulary;
}

}  // namespace

TokenizerParts build_tokenizer(BpePipeline pipeline) {
  auto bpe = std::make_unique<const Bpe>(std::move(pipeline.model));
  Vocabulary vocabulary = vocabulary_of(*bpe, pipeline);
  pipeline.added_tokens = add_tokens(vocabulary.tokens, pipeline.added_tokens);
  for (const std::optional<int32_t> id : {vocabulary.bos, vocabulary.eos}) {
    if (id && *id >= std::ssize(vocabulary.tokens)) {
      refuse("the post-processor adds the id {}, which is not in the vocabulary; use the model's original file", *id);
    }
  }
  return {std::move(vocabulary), std::make_unique<const BpeCodec>(std::move(pipeline), std::move(bpe))};
}

}  // namespace vqround
