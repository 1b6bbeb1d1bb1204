#include "model/adapter.h"

#include <algorithm>
#include <cmath>
#include <nlohmann/json.hpp>

#include "base/errors.h"
#include "files/file.h"
#include "model/storage.h"
#include "model/wrappers.h"
#include "tokenizer/unicode.h"
#include "weights/weights.h"

namespace vqround {
namespace {

constexpr const char* merge_it_yourself = "merge this adapter with peft, and give the merged model";
constexpr size_t adapter_pattern_limit = 4096;

void check_can_be_merged(const JsonFields& config) {
  config.one_of("peft_type", {"LORA"});
  // The other starts, such as PiSSA's, change the base's own weights in a way that the adapter does not record.
  config.one_of("init_lora_weights", {nullptr, true, false, "gaussian", "eva", "orthogonal"});
  for (const char* variant : {"alora_invocation_tokens", "arrow_config", "kasa_config", "layer_replication",
                              "monteclora_config", "target_parameters", "use_bdlora", "use_qalora"}) {
    if (!config.at(variant).empty() && config.at(variant) != false) config.wrong(variant, "absent");
  }
}

/// As in peft, a pattern matches the end of a module's name, from its start or from after a dot.
std::vector<std::pair<Regex, double>> read_patterns(const JsonFields& config, const char* key) {
  const JsonFields patterns = config.within(key);
  if (patterns.json().size() > adapter_pattern_limit)
    config.wrong(key, strfmt("at most {} patterns", adapter_pattern_limit));
  std::vector<std::pair<Regex, double>> all;
  for (const auto& entry : patterns.json().items())
    all.emplace_back(Regex(strfmt(R"(^(.*\.)?({})$)", entry.key())), patterns.number(entry.key()));
  return all;
}

double value_for(const std::string& module, const std::vector<std::pair<Regex, double>>& patterns, double usual) {
  const auto found =
      std::ranges::find_if(patterns, [&](const auto& pattern) { return pattern.first.is_found_in(module); });
  return found == patterns.end() ? usual : found->second;
}

/// Without what peft's own wrappers add to a name.
std::string plain_adapter_name(const std::string& stored_name) {
  std::string name = without_inner_wrappers(to_valid_utf8(stored_name));
  constexpr std::string_view prefix = "base_model.model.";
  if (const size_t at = name.find(prefix); at != std::string::npos) name.erase(0, at + prefix.size());
  name += '.';
  for (const char* part : {".default.", ".base_layer.", ".modules_to_save.", ".token_adapter."})
    name = replace_all(name, part, ".");
  name = replace_all(name, ".lora_magnitude_vector.weight.", ".lora_magnitude_vector.");
  name.pop_back();
  return name;
}

StoredTensors read_adapter_tensors(const std::filesystem::path& folder) {
  const auto file =
      std::ranges::find_if(adapter_weight_files(), [&](const std::string& name) { return is_listed(folder / name); });
  if (file == adapter_weight_files().end())
    refuse("the adapter {} has no weights: none of {}; copy or download it again", quote(folder),
           join(adapter_weight_files()));
  StoredTensors tensors;
  for (auto& [name, tensor] : read_weight_file(folder / *file)) {
    // The frozen twin of a saved module.
    if (name.find(".original_module.") == std::string::npos) tensors[plain_adapter_name(name)] = std::move(tensor);
  }
  if (tensors.empty()) refuse("{} holds no tensors: save the adapter again", quote(folder / *file));
  return tensors;
}

}  // namespace

std::string base_model_of(const std::filesystem::path& folder) {
  const Json json = read_json(folder / adapter_config_file);
  const JsonFields config(json, quote(folder / adapter_config_file),
                          "give its base as --model, and this folder as --adapter");
  const std::string name = config.text("base_model_name_or_path"), revision = config.text("revision", "");
  return revision.empty() || is_listed(name) ? name : name + "@" + revision;
}

Adapter::Adapter(const std::filesystem::path& folder)
    : folder_(folder), config_(std::make_shared<const Json>(read_json(folder / adapter_config_file))) {
  const JsonFields config(*config_, quote(folder / adapter_config_file), merge_it_yourself);
  check_can_be_merged(config);
  rank_ = static_cast<double>(config.size("r", 8));
  alpha_ = config.at("lora_alpha") == 0 ? 0 : config.number("lora_alpha", 8);
  rank_patterns_ = read_patterns(config, "rank_pattern");
  alpha_patterns_ = read_patterns(config, "alpha_pattern");
  is_rank_stabilized_ = config.flag("use_rslora", false);
  uses_dora_ = config.flag("use_dora", false);
  keeps_tying_ = config.flag("ensure_weight_tying", false);
  tensors_ = read_adapter_tensors(folder);
}

std::optional<StoredTensor> Adapter::saved(const Spellings& module, const std::string& part) {
  const std::optional<std::string> name = spelling_with(module, "." + part);
  return name ? std::optional(take(*name + "." + part)) : std::nullopt;
}

std::optional<LowRankUpdate> Adapter::update(const Spellings& module, int64_t outputs, int64_t inputs,
                                             bool is_embedding) {
  const std::string down = is_embedding ? ".lora_embedding_A" : ".lora_A.weight";
  const std::string up = is_embedding ? ".lora_embedding_B" : ".lora_B.weight";
  const std::optional<std::string> name = spelling_with(module, down);
  if (!name) return {};
  const int64_t rank = rank_of(*name);
  LowRankUpdate update = {take(*name + down, {rank, inputs}), take(*name + up, {outputs, rank}), {}, scale_of(*name)};
  if (uses_dora_) update.magnitude = take(*name + ".lora_magnitude_vector", {outputs});
  return update;
}

std::optional<std::pair<StoredTensor, double>> Adapter::bias_update(const Spellings& module) {
  const std::optional<std::string> name = spelling_with(module, ".lora_B.bias");
  return name ? std::optional(std::pair(take(*name + ".lora_B.bias"), scale_of(*name))) : std::nullopt;
}

std::optional<std::pair<StoredTensor, std::vector<int64_t>>> Adapter::token_rows(const Spellings& module) {
  const std::optional<std::string> name = spelling_with(module, ".trainable_tokens_delta");
  if (!name) return {};
  // The setting is a list for the embedding, or has a list for each module that it names.
  const JsonFields config(*config_, quote(folder_ / adapter_config_file), merge_it_yourself);
  const Json* listed = &config.at("trainable_token_indices");
  for (const auto& entry : listed->items()) {
    if (config.at("trainable_token_indices").is_object() && name->ends_with(entry.key())) listed = &entry.value();
  }
  if (!listed->is_array() ||
      !std::all_of(listed->begin(), listed->end(), [](const Json& id) { return id.is_number_unsigned(); }))
    config.wrong("trainable_token_indices", "a list of the tokens of " + quote(*name));
  return std::pair(take(*name + ".trainable_tokens_delta"), listed->get<std::vector<int64_t>>());
}

bool Adapter::trains(const Spellings& module) const {
  const Json whole = config_->value("modules_to_save", Json());
  const auto names_it = [&](const Json& name) {
    return name.is_string() && module.front().ends_with(name.get<std::string>());
  };
  return spelling_with(module, ".lora_A.weight") || std::any_of(whole.begin(), whole.end(), names_it);
}

void Adapter::pass_over(const Spellings& module) {
  for (const auto& entry : tensors_) {
    const std::string& name = entry.first;
    if (std::ranges::any_of(module, [&](const std::string& spelling) { return name.starts_with(spelling + "."); }))
      used_.insert(name);
  }
}

void Adapter::check_all_used() const {
  for (const auto& [name, tensor] : tensors_) {
    if (used_.contains(name)) continue;
    refuse("{} holds {}, for which the base model has no place: check that it is the adapter's own base, or {}",
           quote(tensor.file), quote(name), merge_it_yourself);
  }
}

std::optional<std::string> Adapter::spelling_with(const Spellings& module, const std::string& suffix) const {
  const auto found =
      std::ranges::find_if(module, [&](const std::string& name) { return tensors_.contains(name + suffix); });
  return found == module.end() ? std::nullopt : std::optional(*found);
}

StoredTensor Adapter::take(const std::string& name, const std::vector<int64_t>& shape) {
  const auto found = tensors_.find(name);
  if (found == tensors_.end())
    refuse("the adapter {} lacks {}: save or download it again", quote(folder_), quote(name));
  const StoredTensor& tensor = found->second;
  if (!is_float(tensor.type))
    refuse("{}: tensor {} holds integers: {}", quote(tensor.file), quote(name), merge_it_yourself);
  if (!shape.empty() && tensor.shape != shape) {
    refuse(
        "{}: tensor {} is {}, but the base model and adapter_config.json make it {}: give the base that the adapter "
        "was trained on",
        quote(tensor.file), quote(name), shape_text(tensor.shape), shape_text(shape));
  }
  used_.insert(name);
  return tensor;
}

int64_t Adapter::rank_of(const std::string& module) const {
  return static_cast<int64_t>(std::min(value_for(module, rank_patterns_, rank_), 1e9));
}

double Adapter::scale_of(const std::string& module) const {
  const double rank = value_for(module, rank_patterns_, rank_);
  return value_for(module, alpha_patterns_, alpha_) / (is_rank_stabilized_ ? std::sqrt(rank) : rank);
}

}  // namespace vqround
