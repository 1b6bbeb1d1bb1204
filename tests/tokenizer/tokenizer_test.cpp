#include "tokenizer/tokenizer.h"

#include <gmock/gmock.h>

#include <algorithm>
#include <map>

#include "base/random.h"
#include "base/strings.h"
#include "support/files.h"
#include "tokenizer/bpe.h"
#include "tokenizer/regex.h"
#include "tokenizer/small_tokenizers.h"
#include "tokenizer/unicode.h"

namespace vqround {
namespace {

using testing::AllOf;
using testing::ElementsAre;
using testing::HasSubstr;
using Files = std::map<std::string, std::string>;

Tokenizer tokenizer_from(const Files& files) {
  const ScratchFolder folder;
  for (const auto& [name, content] : files) folder.write(name, content);
  return Tokenizer::load(folder.path());
}

/// A tokenizer.json with `sections` and a small model with `options`. Each ends in a comma unless it is empty.
std::string small_tokenizer_json(const std::string& sections, const std::string& options = "") {
  return "{" + sections + R"("model": {)" + options + R"(
    "vocab": {"<unk>": 0, "<s>": 1, "</s>": 2, "▁": 3, "a": 4, "b": 5, "ab": 6, "▁ab": 7, "ba": 8, "<0xC3>": 9,
              "<0xA9>": 10},
    "merges": ["a b", ["▁", "ab"]]}})";
}

Tokenizer small_tokenizer(const std::string& sections, const std::string& options = "") {
  return tokenizer_from({{"tokenizer.json", small_tokenizer_json(sections, options)}});
}

const std::string llama2_style =
    small_tokenizer_json(R"(
  "added_tokens": [{"content": "<unk>", "special": true}, {"content": "<s>", "special": true},
                   {"content": "</s>", "special": true}, {"content": "<tool>", "normalized": false},
                   {"content": "<word>", "normalized": true}],
  "normalizer": {"type": "Sequence", "normalizers": [
    {"type": "Prepend", "prepend": "▁"}, {"type": "Replace", "pattern": {"String": " "}, "content": "▁"}]},
  "post_processor": {"type": "TemplateProcessing", "special_tokens": {"<s>": {"ids": [1]}},
                     "single": [{"SpecialToken": {"id": "<s>"}}, {"Sequence": {"id": "A"}}]},
  "decoder": {"type": "Sequence", "decoders": [
    {"type": "Replace", "pattern": {"String": "▁"}, "content": " "}, {"type": "ByteFallback"}, {"type": "Fuse"},
    {"type": "Strip", "content": " ", "start": 1, "stop": 0}]},)",
                         R"("unk_token": "<unk>", "fuse_unk": true, "byte_fallback": true,)");

TEST(TokenizerJson, EncodesAsLlama2Does) {
  const Tokenizer tokenizer = tokenizer_from({{"tokenizer.json", llama2_style}});
  EXPECT_THAT(tokenizer.encode("ab ba"), ElementsAre(1, 7, 3, 5, 4));
  EXPECT_THAT(tokenizer.encode(""), ElementsAre(1));
  EXPECT_THAT(tokenizer.encode_plain("éa??b"), ElementsAre(3, 9, 10, 4, 0, 5));
  EXPECT_THAT(tokenizer.encode_plain("ab</s>ab<tool>"), ElementsAre(7, 2, 7, 11));
  EXPECT_THAT(tokenizer.encode_plain("ab <word>"), ElementsAre(7, 12));
}

TEST(TokenizerJson, DecodesWithoutSpecialTokensOrStrayIds) {
  const Tokenizer tokenizer = tokenizer_from({{"tokenizer.json", llama2_style}});
  EXPECT_EQ(tokenizer.decode(Tokens{1, 7, 7, 9, 10, 2, 11, 12, 13, -1}), "ab abé<tool> <word>");
  EXPECT_EQ(tokenizer.decode(Tokens{4, 9}), "a\uFFFD");
}

TEST(TokenizerJson, FollowsTheModelsOptions) {
  EXPECT_THAT(small_tokenizer("").encode("a??b"), ElementsAre(6));
  EXPECT_THAT(small_tokenizer("", R"("unk_token": "<unk>",)").encode("a??"), ElementsAre(4, 0, 0));
  EXPECT_THAT(small_tokenizer("").encode("ba"), ElementsAre(5, 4));
  EXPECT_THAT(small_tokenizer("", R"("ignore_merges": true,)").encode("ba"), ElementsAre(8));
}

TEST(TokenizerJson, MetaspaceMarksTheStartsThatItsSchemeNames) {
  const auto with_scheme = [](const std::string& scheme) {
    const std::string step = R"({"type": "Metaspace", "replacement": "▁", "prepend_scheme": ")" + scheme + "\"},";
    return small_tokenizer(R"("added_tokens": [{"content": "<s>", "special": true}], "pre_tokenizer": )" + step +
                           R"("decoder": )" + step);
  };
  EXPECT_THAT(with_scheme("always").encode("ab<s>ab"), ElementsAre(7, 1, 7));
  EXPECT_THAT(with_scheme("first").encode("ab<s>ab"), ElementsAre(7, 1, 6));
  EXPECT_THAT(with_scheme("never").encode("ab<s> ab"), ElementsAre(6, 1, 7));
  EXPECT_EQ(with_scheme("first").decode(Tokens{7, 7}), "ab ab");
}

TEST(TokenizerJson, AddedTokensFollowTheirOptions) {
  const Tokenizer tokenizer = small_tokenizer(R"("added_tokens": [
    {"content": "<l>", "lstrip": true}, {"content": "<r>", "rstrip": true}, {"content": "bb", "single_word": true},
    {"content": "<l>>"}],)",
                                              R"("unk_token": "<unk>",)");
  EXPECT_THAT(tokenizer.encode("a \u3000<l> <r>\n a"), ElementsAre(4, 11, 0, 12, 4));
  EXPECT_THAT(tokenizer.encode("bb bba"), ElementsAre(13, 0, 5, 5, 4));
  EXPECT_THAT(tokenizer.encode("<l>>"), ElementsAre(14));
}

TEST(TokenizerJson, RefusesWhatItCannotFollowByName) {
  const auto split = [](const std::string& pattern, const std::string& behavior) {
    return small_tokenizer_json(strfmt(
        R"("pre_tokenizer": {{"type": "Split", "pattern": {{"Regex": "{}"}}, "behavior": "{}"}},)", pattern, behavior));
  };
  const std::pair<std::string, std::string> cases[] = {
      {small_tokenizer_json("", R"("type": "WordPiece",)"), "'WordPiece' is not supported"},
      {small_tokenizer_json("", R"("dropout": 0.1,)"), "'dropout' is not supported"},
      {small_tokenizer_json("", R"("unk_token": "?",)"), "'?' is not in the vocabulary"},
      {small_tokenizer_json(R"("normalizer": {"type": "Precompiled"},)"), "'Precompiled' is not supported"},
      {small_tokenizer_json(R"("pre_tokenizer": {"type": "Whitespace"},)"), "'Whitespace' is not supported"},
      {small_tokenizer_json(R"("post_processor": {"type": "BertProcessing"},)"), "'BertProcessing' is not supported"},
      {small_tokenizer_json(R"("decoder": {"type": "CTC"},)"), "'CTC' is not supported"},
      {split("a", "Contiguous"), "'Contiguous' is not supported"},
      {split("(", "Isolated"), "the pattern '(' is broken"},
      {R"({"model": {"vocab": {"a": 0}, "merges": ["a a"]}})", "'aa' is not in the vocabulary"},
      {R"({"model": {"vocab": {"a": 0, "b": 0}, "merges": []}})", "both have the id 0"},
      {R"({"model": {"vocab": {"a": 4000000000}, "merges": []}})", "below 1048576"},
      {"[]", "does not describe a tokenizer"},
      {"{", "not valid JSON"},
  };
  for (const auto& [content, cause] : cases) {
    const Files files = {{"tokenizer.json", content}};
    EXPECT_THAT(refusal([&] { tokenizer_from(files); }), AllOf(HasSubstr("tokenizer.json"), HasSubstr(cause)));
  }
}

TEST(Vocabulary, DescribesATokenizerJsonAndTheFilesBesideIt) {
  const Tokenizer tokenizer = tokenizer_from(
      {{"tokenizer.json", llama2_style},
       {"tokenizer_config.json", R"({"eos_token": {"content": "</s>"}, "unk_token": null, "chat_template":
          [{"name": "tools", "template": "other"}, {"name": "default", "template": "{{ x }}"}]})"},
       {"config.json", R"({"eos_token_id": 4, "pad_token_id": [5, 6]})"}});
  const Vocabulary& vocabulary = tokenizer.vocabulary();
  const std::vector<Token>& tokens = vocabulary.tokens;
  using enum TokenKind;
  EXPECT_EQ(tokenizer.size(), 13);
  EXPECT_THAT((std::vector{tokens[0].kind, tokens[1].kind, tokens[4].kind, tokens[9].kind, tokens[11].kind}),
              ElementsAre(unknown, control, normal, byte, user_defined));
  EXPECT_GT(tokens[6].score, tokens[7].score);
  EXPECT_GT(tokens[7].score, tokens[8].score);
  EXPECT_THAT((std::vector{vocabulary.unk, vocabulary.bos, vocabulary.eos, vocabulary.pad}), ElementsAre(0, 1, 2, 5));
  EXPECT_EQ(vocabulary.style, Vocabulary::Style::sentencepiece);
  EXPECT_TRUE(vocabulary.add_bos && vocabulary.add_space_prefix && !vocabulary.add_eos);
  EXPECT_EQ(vocabulary.chat_templates.at("default"), "{{ x }}");
}

Files vocab_and_merges(const std::string& config) {
  return {{"vocab.json", R"({"1": 0, "2": 1, "12": 2, "Ġ": 3, "Ã": 4, "©": 5, "e": 6})"},
          {"merges.txt", "#version: 0.2\r\n1 2\r\n\r\n"},
          {"chat_template.jinja", "{{ y }}"},
          {"tokenizer_config.json", config}};
}

TEST(VocabAndMerges, AreCutAsGpt2CutsUnlessTheConfigNamesQwen2) {
  const Tokenizer opt = tokenizer_from(vocab_and_merges(R"({"add_bos_token": true, "bos_token": "</s>"})"));
  EXPECT_THAT(opt.encode("12 e\u0301</s>"), ElementsAre(7, 2, 3, 6, 7));
  EXPECT_EQ(opt.vocabulary().chat_templates.at("default"), "{{ y }}");

  const Tokenizer qwen = tokenizer_from(vocab_and_merges(R"({"tokenizer_class": "Qwen2Tokenizer",
    "added_tokens_decoder": {"10": {"content": "<d>"}, "7": {"content": "<a>", "special": true},
                             "8": {"content": "<b>"}, "9": {"content": "<c>"}}})"));
  EXPECT_THAT(qwen.encode("12 e\u0301<a><d>"), ElementsAre(0, 1, 3, 4, 5, 7, 10));
  EXPECT_EQ(qwen.decode(Tokens{2, 3, 4, 5, 7, 10}), "12 é<d>");
  EXPECT_EQ(qwen.vocabulary().style, Vocabulary::Style::byte_level);
  EXPECT_EQ(qwen.vocabulary().normalizer, "NFC");
  EXPECT_THAT(qwen.vocabulary().split_patterns, ElementsAre(HasSubstr("(?i:'s")));
}

TEST(Tokenizer, RefusesMissingAndBrokenFiles) {
  const std::pair<Files, std::string> cases[] = {
      {{}, "has no tokenizer.json"},
      {{{"vocab.json", R"({"a": 0})"}}, "merges.txt"},
      {{{"vocab.json", R"({"a": 0})"}, {"merges.txt", "a a a"}}, "merges.txt': the merge 'a a a'"},
      {{{"tokenizer.model", "no model"}}, "tokenizer.model' is not a SentencePiece model"},
      {vocab_and_merges(R"({"tokenizer_class": "CLIPTokenizer"})"), "'CLIPTokenizer' is not supported"},
      {vocab_and_merges(R"({"add_bos_token": true})"), "set bos_token"},
      {vocab_and_merges(R"({"add_bos_token": "yes"})"), "tokenizer_config.json"},
  };
  for (const auto& entry : cases) EXPECT_THAT(refusal([&] { tokenizer_from(entry.first); }), HasSubstr(entry.second));
}

TEST(Tokenizer, AnyBytesComeBackAsValidText) {
  const Tokenizer tokenizer = byte_tokenizer();
  Random random(1);
  for (int round = 0; round < 500; ++round) {
    std::string bytes(random.below(12), '\0');
    for (char& byte : bytes) byte = static_cast<char>(random.below(256));
    const std::string text = tokenizer.decode(tokenizer.encode(bytes));
    ASSERT_EQ(text, to_valid_utf8(bytes));
    ASSERT_TRUE(is_valid_utf8(text));
  }
}

TEST(Tokenizer, ReadsASentencePieceModel) {
  const std::filesystem::path real = packaged_models() / "mistral-tokenizer";
  if (!std::filesystem::exists(real)) GTEST_SKIP() << "needs a real tokenizer: run scripts/setup --test";
  const ScratchFolder folder;
  std::filesystem::copy(real / "tokenizer.model", folder.path());
  folder.write("tokenizer_config.json", R"({"eos_token": "<|end|>"})");
  const Tokenizer tokenizer = Tokenizer::load(folder.path());
  const Tokenizer from_json = Tokenizer::load(real);

  // With two spaces in a row, SentencePiece itself differs from the file that transformers makes of this model.
  const std::string text = "Two words,\n🦙 and 12";
  EXPECT_EQ(tokenizer.encode(text), from_json.encode(text));
  EXPECT_EQ(tokenizer.decode(tokenizer.encode(text + "<|end|>")), text);
  EXPECT_EQ(tokenizer.eos(), 32000);
  EXPECT_EQ(tokenizer.vocabulary().tokens[13].kind, TokenKind::byte);
  EXPECT_EQ(tokenizer.vocabulary().tokens[1000].score, from_json.vocabulary().tokens[1000].score);
}

/// BPE by its definition.
std::vector<std::string> merge_one_pair_at_a_time(const BpeModel& model, const std::string& word) {
  std::vector<std::string> parts;
  for (const char c : word) parts.emplace_back(1, c);
  for (size_t rank = 0; rank < model.merges.size();) {
    const auto pair = std::ranges::adjacent_find(
        parts, [&](const auto& left, const auto& right) { return std::pair(left, right) == model.merges[rank]; });
    if (pair == parts.end()) {
      ++rank;
      continue;
    }
    *pair += pair[1];
    parts.erase(pair + 1);
    rank = 0;
  }
  return parts;
}

TEST(Bpe, AgreesWithTheDefinitionOnRandomModels) {
  Random random(2);
  for (int round = 0; round < 200; ++round) {
    BpeModel model;
    model.tokens = {"a", "b", "c"};
    while (model.merges.size() < 8) {
      const std::string left = model.tokens[random.below(std::ssize(model.tokens))];
      const std::string right = model.tokens[random.below(std::ssize(model.tokens))];
      if (std::ranges::count(model.merges, std::pair(left, right)) > 0) continue;
      if (std::ranges::count(model.tokens, left + right) == 0) model.tokens.push_back(left + right);
      model.merges.emplace_back(left, right);
    }
    random.shuffle(model.merges);
    std::string word;
    while (word.size() < 40) word += model.tokens[random.below(std::ssize(model.tokens))];

    Tokens ids;
    Bpe(model).encode(word, ids);
    std::vector<std::string> parts;
    for (const int32_t id : ids) parts.push_back(model.tokens[id]);
    ASSERT_EQ(parts, merge_one_pair_at_a_time(model, word));
  }
}

TEST(Unicode, ReplacesEachBrokenSequenceOnce) {
  EXPECT_EQ(to_valid_utf8("é\xf0\x9f\x98-\xc3"), "é\uFFFD-\uFFFD");
  for (const char* bytes : {"\xc0\x80", "\xe0\x80\x80", "\xed\xa0\x80", "\xf4\x90\x80\x80", "\x80"}) {
    EXPECT_FALSE(is_valid_utf8(bytes));
  }
}

TEST(Unicode, NormalFormsOrderAndComposeMarks) {
  EXPECT_EQ(to_normal_form("xs\u0307\u0323 \u1112\u1161\u11ab\uac00\u11a7", {}), "x\u1e69 \ud55c\uac00\u11a7");
  EXPECT_EQ(to_normal_form("\u1e69\ufb01", {.composed = false}), "s\u0323\u0307\ufb01");
  EXPECT_EQ(to_normal_form("\u1e69\ufb01", {.compatible = true}), "\u1e69fi");
}

TEST(Regex, KnowsUnicodeSpacesAndStepsPastEmptyMatches) {
  EXPECT_EQ(Regex(R"(\s)").replace("a\u180e\u3000\n", "_"), "a\u180e__");
  EXPECT_EQ(Regex(R"([^\sa]\S)").replace("a \u180e\u180e", "_"), "a _");
  EXPECT_EQ(Regex("x*").replace("éa", "_"), "_é_a");
}

TEST(Regex, RefusesRunawayBacktracking) {
  EXPECT_THAT(refusal([] { Regex("(a|aa)+$").is_found_in(std::string(200, 'a') + "!"); }), HasSubstr("too costly"));
}

}  // namespace
}  // namespace vqround
