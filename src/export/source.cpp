#include "export/source.h"

#include <algorithm>
#include <nlohmann/json.hpp>

#include "base/errors.h"
#include "base/log.h"
#include "export/gguf/sampling.h"
#include "export/gguf/tokenizer.h"
#include "files/file.h"
#include "model/spec/layout.h"
#include "tokenizer/tokenizer.h"
#include "tokenizer/tokenizer_config.h"

namespace vqround {
namespace {

constexpr std::string_view tokenizer_settings_file = "tokenizer_config.json";
constexpr const char* neutral_tokenizer_class = "PreTrainedTokenizerFast";

std::vector<std::string> names_with(const Checkpoint& source, std::initializer_list<FileRole> roles) {
  std::vector<std::string> names;
  for (const auto& [name, role] : source.files().files()) {
    if (std::ranges::count(roles, role) > 0) names.push_back(name);
  }
  return names;
}

/// A GGUF file has the tokenizer within it, and llama.cpp reads no file beside it.
std::vector<std::string> carried_names(const Checkpoint& source, Format format) {
  using enum FileRole;
  return traits_of(format).is_gguf ? names_with(source, {licence})
                                   : names_with(source, {tokenizer, licence, companion, module});
}

std::string some_names(std::vector<std::string> names) {
  constexpr size_t most_shown = 6;
  const size_t hidden = names.size() - std::min(names.size(), most_shown);
  names.resize(names.size() - hidden);
  for (std::string& name : names) name = quote(name);
  return join(names) + (hidden > 0 ? strfmt(" and {} more", hidden) : "");
}

/// The tokenizer class that `source` names, if that spells its tokens otherwise than tokenizer.json does.
/// transformers 5 builds such a class from the bare vocabulary, and then splits text wrongly.
std::optional<std::string> wrong_tokenizer_class(const Checkpoint& source) try {
  const ModelFolder files = source.files();
  if (!is_listed(files / "tokenizer.json")) return {};
  const std::string name = read_tokenizer_config(files).tokenizer_class;
  const auto is_among = [&](std::initializer_list<const char*> classes) {
    return std::ranges::any_of(classes, [&](const char* known) { return name.starts_with(known); });
  };
  const bool names_byte_level = is_among({"GPT2Tokenizer", "Qwen2Tokenizer"});
  if (!names_byte_level && !is_among({"LlamaTokenizer", "CodeLlamaTokenizer", "GemmaTokenizer"})) return {};
  const bool is_byte_level = Tokenizer::load(files).vocabulary().style == Vocabulary::Style::byte_level;
  return is_byte_level == names_byte_level ? std::nullopt : std::optional(name);
} catch (const InputError&) {
  return {};  // A recipe that reads no text also takes a tokenizer that vqround cannot run.
}

std::optional<std::string> mended_tokenizer_settings(const Checkpoint& source) {
  if (!wrong_tokenizer_class(source)) return {};
  Json settings = read_json(source.files() / tokenizer_settings_file);
  settings["tokenizer_class"] = neutral_tokenizer_class;
  return json_document(settings);
}

void check_only_language_model(const Checkpoint& source, Format format) {
  const auto refuse_part = [&](const std::string& name) {
    refuse("{} holds a language model alone, and would lose {}: use --format compressed-tensors, which keeps it",
           traits_of(format).name, quote(name));
  };
  const bool has_towers = is_multimodal(source);
  for (const auto& [name, tensor] : source.passed_through) {
    const bool may_stay_out = lies_in_decoder(source.config, name) || is_draft_tensor(source.config, name) ||
                              (has_towers && !is_task_head(name));
    if (!may_stay_out) refuse_part(name);
  }
  const std::vector<std::string> modules = names_with(source, {FileRole::module});
  if (!modules.empty())
    refuse_part(std::ranges::count(modules, modules_file) > 0 ? std::string(modules_file) : modules.front());
}

}  // namespace

void check_source(const Checkpoint& source, Format format) {
  if (traits_of(format).is_for_one_runtime && !source.gguf) check_only_language_model(source, format);
  if (traits_of(format).is_gguf && !source.gguf) tokenizer_keys(source);
  for (const std::string& name : carried_names(source, format)) {
    const std::filesystem::path file = source.files() / name;
    const MappedFile content(file);
    check_not_lfs_pointer(as_text(content.bytes()), file);
  }
}

void remark_on_source(const Checkpoint& source, Format format) {
  if (source.encoding)
    note("the weights are stored in {}; what they decode to is the float model of this run", source.encoding->name);
  if (const auto unread = names_with(source, {FileRole::other}); !unread.empty())
    note("the output leaves out what no loader reads: {}", some_names(unread));
  if (const auto copies = names_with(source, {FileRole::duplicate}); !copies.empty())
    note("the output leaves out the same weights in other formats: {}", some_names(copies));
  if (source.json->contains("auto_map")) {
    warn("config.json names code of its own, which vqround never runs: it quantizes the usual {} model, and {}",
         source.config.family, traits_of(format).is_gguf ? "llama.cpp runs that" : "copies the code");
  }
  if (!traits_of(format).is_gguf) {
    std::vector<std::string> unusual = names_with(source, {FileRole::companion, FileRole::module});
    std::erase_if(unusual, [](const std::string& name) {
      return name == "generation_config.json" || name.ends_with("processor_config.json");
    });
    if (!unusual.empty()) note("the output also gets a copy of {}", some_names(unusual));
    if (const auto name = wrong_tokenizer_class(source))
      note("{} does not fit this tokenizer.json, so the output names {} in its place", quote(*name),
           neutral_tokenizer_class);
    return;
  }

  if (source.gguf) return;
  if (source.config.family == "deepseek_v4" && read_tokenizer_config(source.files()).chat_templates.empty()) {
    warn(
        "this model has no chat template: to chat with the file, first save llama.cpp's "
        "models/templates/deepseek-ai-DeepSeek-V4.jinja in the model's folder as chat_template.jinja");
  }
  for (const std::string& name : sampling_defaults(source.files()).unusable)
    warn("{} in generation_config.json is not a number, so llama.cpp will use its own default", quote(name));
  const Tokenizer tokenizer = Tokenizer::load(source.files());
  const Vocabulary& vocabulary = tokenizer.vocabulary();
  if (vocabulary.add_eos) note("this tokenizer adds an end token to each text, which llama.cpp is told not to do");
  const bool is_named_for_it = source.config.gguf.architecture == "phi3" && needs_phi3_name(vocabulary);
  if (const auto token = std::ranges::find_if(vocabulary.tokens, &Token::swallows_spaces);
      token != vocabulary.tokens.end() && !is_named_for_it) {
    warn("transformers drops the white space after {}, and llama.cpp keeps it, so their ids of a chat may differ",
         quote(token->text));
  }
  const size_t stops = vocabulary.stops.size();
  if (stops > most_gguf_stops)
    warn("this model has {} end tokens, and llama.cpp can be told only the first {}", stops, most_gguf_stops);
}

void carry_files(const Checkpoint& source, Format format, const std::filesystem::path& folder) {
  for (const std::string& name : carried_names(source, format)) {
    create_directories((folder / name).parent_path());
    const auto mended = name == tokenizer_settings_file ? mended_tokenizer_settings(source) : std::nullopt;
    mended ? write_file(folder / name, *mended) : copy_bytes(source.files() / name, folder / name);
  }
}

uint64_t carried_bytes(const Checkpoint& source, Format format) {
  uint64_t bytes = 0;
  for (const std::string& name : carried_names(source, format)) {
    const auto mended = name == tokenizer_settings_file ? mended_tokenizer_settings(source) : std::nullopt;
    std::error_code unreadable;  // check_source() refuses such a file.
    const uint64_t size = mended ? mended->size() : file_size(source.files() / name, unreadable);
    if (!unreadable) bytes += size;
  }
  return bytes;
}

}  // namespace vqround
