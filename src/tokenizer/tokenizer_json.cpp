#include "tokenizer/tokenizer_json.h"

#include <algorithm>
#include <nlohmann/json.hpp>

#include "base/errors.h"

namespace vqround {
namespace {

using nlohmann::json;

constexpr uint64_t token_id_limit = 1 << 20;
// These two, with the rule of one Replace in a sequence, bound how much a file can make a text grow.
constexpr size_t most_steps = 16;
constexpr size_t longest_step_text = 16;

[[noreturn]] void refuse_unsupported(std::string_view what, std::string_view name, std::string_view supported) {
  refuse("{} {} is not supported; use a tokenizer with {}", what, quote(name), supported);
}

/// Null for a missing key, which the format treats alike.
const json& member(const json& object, const char* key) {
  static const json missing;
  const auto found = object.find(key);
  return found == object.end() ? missing : *found;
}

std::string type_of(const json& step) { return step.at("type").get<std::string>(); }

int32_t small_number(const json& value, std::string_view what) {
  if (!value.is_number_unsigned() || value.get<uint64_t>() >= token_id_limit) {
    refuse("{} must be a whole number below {}; use the model's original file", what, token_id_limit);
  }
  return value.get<int32_t>();
}

std::string step_text(const json& value, size_t shortest = 1) {
  auto text = value.get<std::string>();
  if (text.size() < shortest || text.size() > longest_step_text) {
    refuse_unsupported("a step's text", text, strfmt("{} to {} bytes there", shortest, longest_step_text));
  }
  return text;
}

/// The steps of one section in order, with each Sequence, whose steps are under `list_key`, opened.
std::vector<const json*> steps_of(const json& document, const char* section, const char* list_key) {
  std::vector<const json*> steps;
  std::vector<const json*> pending = {&member(document, section)};
  while (!pending.empty()) {
    const json& step = *pending.back();
    pending.pop_back();
    if (step.is_null()) continue;
    if (type_of(step) == "Sequence") {
      const auto& list = step.at(list_key).get_ref<const json::array_t&>();
      for (size_t i = list.size(); i > 0; --i) pending.push_back(&list[i - 1]);
    } else {
      steps.push_back(&step);
    }
  }
  const auto replacements = std::ranges::count(steps, "Replace", [](const json* step) { return type_of(*step); });
  if (steps.size() > most_steps || replacements > 1) {
    refuse_unsupported("so long a", section, strfmt("at most {} steps there, and one Replace", most_steps));
  }
  return steps;
}

Replace parse_replace(const json& step) {
  const json& pattern = step.at("pattern");
  if (!pattern.contains("String")) refuse_unsupported("Replace with a pattern of the kind", "Regex", "a String there");
  return {step_text(pattern.at("String")), step_text(step.at("content"), 0)};
}

Normalizer parse_normalizer(const json& document) {
  Normalizer normalizer;
  for (const json* step : steps_of(document, "normalizer", "normalizers")) {
    const std::string type = type_of(*step);
    if (type == "NFC" || type == "NFD" || type == "NFKC" || type == "NFKD") {
      normalizer.emplace_back(NormalForm{.composed = type.ends_with('C'), .compatible = type.starts_with("NFK")});
    } else if (type == "Prepend") {
      normalizer.emplace_back(Prepend{step_text(step->at("prepend"))});
    } else if (type == "Replace") {
      normalizer.emplace_back(parse_replace(*step));
    } else {
      refuse_unsupported("the normalizer", type, "NFC, NFD, NFKC, NFKD, Prepend or Replace");
    }
  }
  return normalizer;
}

/// A pattern that matches just `text`.
std::string literal_pattern(std::string_view text) {
  std::string pattern;
  for (const char c : text) {
    if (std::string_view(R"(\^$.|?*+()[]{})").find(c) != std::string_view::npos) pattern += '\\';
    pattern += c;
  }
  return pattern;
}

Split parse_split(const json& step) {
  const json& pattern = step.at("pattern");
  Split split{Regex(pattern.contains("Regex") ? pattern.at("Regex").get<std::string>()
                                              : literal_pattern(pattern.at("String").get<std::string>()))};
  const auto behavior = step.at("behavior").get<std::string>();
  if (behavior == "Removed") {
    split.keeps_matches = step.value("invert", false);
    split.keeps_gaps = !split.keeps_matches;
  } else if (behavior == "MergedWithPrevious" && !step.value("invert", false)) {
    split.joins_previous = true;
  } else if (behavior != "Isolated") {
    refuse_unsupported("Split with the behavior", behavior, "Isolated, Removed, or MergedWithPrevious without invert");
  }
  return split;
}

ByteLevel parse_byte_level(const json& step) {
  return {step.value("add_prefix_space", true),
          step.value("use_regex", true) ? std::optional(gpt2_split()) : std::nullopt};
}

Metaspace parse_metaspace(const json& step) {
  using enum Metaspace::Prefix;
  const std::string scheme = step.value("add_prefix_space", true) ? step.value("prepend_scheme", "always") : "never";
  if (scheme != "always" && scheme != "first" && scheme != "never") {
    refuse_unsupported("the prepend_scheme", scheme, "always, first or never");
  }
  const Metaspace::Prefix prefix = scheme == "always" ? always : scheme == "first" ? first : never;
  return {step_text(step.at("replacement")), prefix, step.value("split", true)};
}

PreTokenizer parse_pre_tokenizer(const json& document) {
  PreTokenizer pre_tokenizer;
  for (const json* step : steps_of(document, "pre_tokenizer", "pretokenizers")) {
    const std::string type = type_of(*step);
    if (!std::holds_alternative<std::monostate>(pre_tokenizer.spelling)) {
      refuse_unsupported("after ByteLevel or Metaspace, the pre-tokenizer", type, "one of those last");
    }
    if (type == "Split") {
      pre_tokenizer.splits.push_back(parse_split(*step));
    } else if (type == "Digits") {
      const Regex digits(step->value("individual_digits", false) ? R"(\p{N})" : R"(\p{N}+)");
      pre_tokenizer.splits.push_back({.pattern = digits, .of_digits = true});
    } else if (type == "ByteLevel") {
      pre_tokenizer.spelling = parse_byte_level(*step);
    } else if (type == "Metaspace") {
      pre_tokenizer.spelling = parse_metaspace(*step);
    } else {
      refuse_unsupported("the pre-tokenizer", type, "Split, Digits, ByteLevel or Metaspace");
    }
  }
  return pre_tokenizer;
}

std::pair<std::string, std::string> parse_merge(const json& merge) {
  if (!merge.is_string()) return {merge.at(0).get<std::string>(), merge.at(1).get<std::string>()};
  return split_merge(merge.get_ref<const std::string&>());
}

BpeModel parse_model(const json& model) {
  const std::string type = model.value("type", "BPE");
  if (type != "BPE") refuse_unsupported("the model type", type, "a BPE model");
  for (const char* key : {"dropout", "continuing_subword_prefix", "end_of_word_suffix"}) {
    const json& value = member(model, key);
    const bool unset = value.is_null() || value == 0 || value == json(json::value_t::string);
    if (!unset) refuse_unsupported("the BPE option", key, "none");
  }
  BpeModel result;
  result.tokens = parse_token_ids(model.at("vocab"));
  for (const json& merge : model.at("merges").get_ref<const json::array_t&>()) {
    result.merges.push_back(parse_merge(merge));
  }
  if (const json& unk = member(model, "unk_token"); !unk.is_null()) result.unk_token = unk.get<std::string>();
  result.fuse_unk = member(model, "fuse_unk") == true;
  result.byte_fallback = member(model, "byte_fallback") == true;
  result.ignore_merges = member(model, "ignore_merges") == true;
  return result;
}

void parse_template(const json& step, BpePipeline& pipeline) {
  constexpr std::string_view supported = "the text once, and at most one token on each side of it";
  int texts = 0;
  for (const json& item : step.at("single")) {
    if (item.contains("Sequence")) {
      ++texts;
      continue;
    }
    const auto name = item.at("SpecialToken").at("id").get<std::string>();
    std::optional<int32_t>& side = texts == 0 ? pipeline.leading_id : pipeline.trailing_id;
    for (const json& id : step.at("special_tokens").at(name).at("ids")) {
      if (side) refuse_unsupported("in the template, the further token", name, supported);
      side = small_number(id, "a special token's id");
    }
  }
  if (texts != 1) refuse_unsupported("this form of", "TemplateProcessing", supported);
}

void parse_post_processor(const json& document, BpePipeline& pipeline) {
  for (const json* step : steps_of(document, "post_processor", "processors")) {
    const std::string type = type_of(*step);
    if (type == "TemplateProcessing") {
      parse_template(*step, pipeline);
    } else if (type != "ByteLevel") {  // Which only changes offsets.
      refuse_unsupported("the post-processor", type, "TemplateProcessing or ByteLevel");
    }
  }
}

Detokenizer parse_decoder(const json& document) {
  if (member(document, "decoder").is_null()) return {Fuse{" "}};
  Detokenizer detokenizer;
  for (const json* step : steps_of(document, "decoder", "decoders")) {
    const std::string type = type_of(*step);
    if (type == "ByteLevel") {
      detokenizer.emplace_back(ByteLevel{});
    } else if (type == "Metaspace") {
      detokenizer.emplace_back(parse_metaspace(*step));
    } else if (type == "Replace") {
      detokenizer.emplace_back(parse_replace(*step));
    } else if (type == "ByteFallback") {
      detokenizer.emplace_back(ByteFallback{});
    } else if (type == "Fuse") {
      detokenizer.emplace_back(Fuse{});
    } else if (type == "Strip") {
      const size_t leading = small_number(step->at("start"), "Strip's start");
      const size_t trailing = small_number(step->at("stop"), "Strip's stop");
      detokenizer.emplace_back(Strip{step_text(step->at("content")), leading, trailing});
    } else {
      refuse_unsupported("the decoder", type, "ByteLevel, Metaspace, Replace, ByteFallback, Fuse or Strip");
    }
  }
  return detokenizer;
}

}  // namespace

BpePipeline parse_tokenizer_json(const json& document) try {
  BpePipeline pipeline;
  pipeline.model = parse_model(document.at("model"));
  for (const json& token : member(document, "added_tokens")) pipeline.added_tokens.push_back(parse_added_token(token));
  pipeline.normalizer = parse_normalizer(document);
  pipeline.pre_tokenizer = parse_pre_tokenizer(document);
  parse_post_processor(document, pipeline);
  pipeline.detokenizer = parse_decoder(document);
  return pipeline;
} catch (const json::exception& error) {
  refuse("it does not describe a tokenizer ({}); use the model's original file", quote(error.what()));
}

AddedToken parse_added_token(const json& token, bool special) {
  if (token.is_string()) return {.content = token.get<std::string>(), .special = special, .normalized = !special};
  special |= token.value("special", false);
  return {.content = token.at("content").get<std::string>(),
          .special = special,
          .normalized = token.value("normalized", !special),
          .single_word = token.value("single_word", false),
          .lstrip = token.value("lstrip", false),
          .rstrip = token.value("rstrip", false)};
}

std::vector<std::string> parse_token_ids(const json& ids) {
  if (!ids.is_object() || ids.empty())
    refuse("it has no object that maps tokens to ids; use the model's original file");
  std::vector<std::string> tokens;
  for (const auto& [token, value] : ids.get_ref<const json::object_t&>()) {
    const size_t id = small_number(value, "a token's id");
    if (id >= tokens.size()) tokens.resize(id + 1);
    if (!tokens[id].empty()) {
      refuse("{} and {} both have the id {}; use the model's original file", quote(tokens[id]), quote(token), id);
    }
    tokens[id] = token;
  }
  return tokens;
}

}  // namespace vqround
