#include "export/quantization_config.h"

#include <algorithm>
#include <nlohmann/json.hpp>

#include "base/errors.h"
#include "files/file.h"

namespace vqround {
namespace {

constexpr const char* section_key = "quantization_config";

Json describe_compressed_tensors(const ModelConfig& config, const GridOptions& grid) {
  // Every linear module that stays float must be listed, even a tied head.
  Json ignored = Json::array({head_module});
  if (config.embedding != config.hidden) {
    for (const char* module : {"project_in", "project_out"}) ignored.push_back(module_name(config, module));
  }
  const auto group = [&](int64_t bits, const Json& targets) -> Json {
    const bool grouped = grid.group_size > 0;
    const Json weights = {{"num_bits", bits},
                          {"type", "int"},
                          {"symmetric", grid.symmetric},
                          {"strategy", grouped ? "group" : "channel"},
                          {"group_size", grouped ? Json(grid.group_size) : Json()},
                          {"dynamic", false}};
    return {
        {"targets", targets}, {"input_activations", nullptr}, {"output_activations", nullptr}, {"weights", weights}};
  };
  // A group that names its modules beats the one for all that are Linear.
  Json groups = {{"group_0", group(grid.bits, Json::array({"Linear"}))}};
  std::map<int64_t, Json> names_by_width;
  for (const auto& [id, bits] : grid.layer_bits) names_by_width[bits].push_back(layer_name(config, id));
  for (const auto& [bits, names] : names_by_width) groups[strfmt("group_{}", groups.size())] = group(bits, names);
  return {{"quant_method", "compressed-tensors"},
          {"format", "pack-quantized"},
          {"quantization_status", "compressed"},
          {"ignore", ignored},
          {"config_groups", groups}};
}

Json describe_gptq(const Scheme& scheme) {
  const char* version = scheme.is_gptq_v1 ? "gptq" : "gptq_v2";
  return {{"quant_method", "gptq"},
          {"bits", scheme.grid.bits},
          {"group_size", scheme.grid.group_size > 0 ? scheme.grid.group_size : -1},
          {"desc_act", false},
          {"sym", scheme.grid.symmetric},
          {"checkpoint_format", version},
          {"format", version},
          {"lm_head", false}};
}

/// One object within a quantization_config. An absent key reads as null.
class Settings {
 public:
  Settings(const Json& json, std::filesystem::path file) : json_(json), file_(std::move(file)) {}

  const Json& value(const std::string& key) const {
    static const Json absent;
    return json_.contains(key) ? json_[key] : absent;
  }
  Settings within(const std::string& key) const { return {value(key), file_}; }

  const Json& one_of(const char* key, const std::vector<Json>& allowed) const {
    if (std::ranges::find(allowed, value(key)) != allowed.end()) return value(key);
    std::vector<std::string> texts;
    for (const Json& choice : allowed) {
      if (!choice.is_null()) texts.push_back(json_line(choice));
    }
    unsupported(key, join(texts, " or "));
  }

  void check_unused(std::initializer_list<const char*> keys) const {
    for (const char* key : keys) {
      if (!value(key).empty() && value(key) != false) unsupported(key, "models without it");
    }
  }

  int64_t bits(const char* key) const { return one_of(key, {2, 3, 4, 8}).get<int64_t>(); }
  bool flag(const char* key) const { return one_of(key, {true, false}).get<bool>(); }
  int64_t size(const char* key) const {
    if (!value(key).is_number_integer() || value(key).get<int64_t>() < 1) unsupported(key, "a positive whole number");
    return value(key).get<int64_t>();
  }

  [[noreturn]] void unsupported(const char* key, std::string_view allowed) const {
    const Json& found = value(key);
    refuse("{}: \"{}\" in {} is {}, and vqround reads only {}: quantize the float model instead", quote(file_), key,
           section_key, quote(found.is_string() ? found.get<std::string>() : json_line(found)), allowed);
  }

 private:
  const Json& json_;
  std::filesystem::path file_;
};

GridOptions read_group(const Settings& group) {
  group.check_unused({"input_activations", "output_activations"});
  const Settings weights = group.within("weights");
  weights.one_of("type", {"int"});
  weights.one_of("actorder", {nullptr, false, "weight", "static"});
  weights.check_unused({"dynamic"});
  const bool grouped = weights.one_of("strategy", {"group", "channel"}) == "group";
  return {weights.bits("num_bits"), grouped ? weights.size("group_size") : 0, weights.flag("symmetric")};
}

Scheme read_compressed_tensors(const Settings& settings, const ModelConfig& config) {
  settings.one_of("format", {"pack-quantized"});
  settings.one_of("quantization_status", {"compressed"});
  settings.check_unused({"kv_cache_scheme", "sparsity_config", "transform_config"});
  const Json& groups = settings.value("config_groups");
  const auto refuse_groups = [&] {
    settings.unsupported("config_groups", "one group for all layers, then any that give named layers another width");
  };
  if (!groups.is_object() || groups.empty()) refuse_groups();

  std::map<std::string, MatrixId> ids;
  for (const MatrixSpec& layer : all_matrices(config)) ids[layer.name] = layer.id;
  GridOptions grid = read_group(settings.within("config_groups").within(groups.begin().key()));
  for (auto other = std::next(groups.begin()); other != groups.end(); ++other) {
    const Settings group = settings.within("config_groups").within(other.key());
    if (!group.value("targets").is_array()) refuse_groups();
    const GridOptions own = read_group(group);
    if (own.group_size != grid.group_size || own.symmetric != grid.symmetric) refuse_groups();
    for (const Json& name : group.value("targets")) {
      if (!name.is_string() || !ids.contains(name.get<std::string>())) refuse_groups();
      grid.layer_bits[ids.at(name.get<std::string>())] = own.bits;
    }
  }
  return {Format::compressed_tensors, grid};
}

Scheme read_gptq(const Settings& settings) {
  settings.check_unused({"dynamic", "lm_head", "modules_in_block_to_quantize"});
  const char* version_key = settings.value("checkpoint_format").is_null() ? "format" : "checkpoint_format";
  const Json& version = settings.one_of(version_key, {nullptr, "gptq", "gptq_v2"});
  settings.one_of("format", {nullptr, version});
  const bool symmetric = settings.flag("sym");
  if (!symmetric && version != "gptq_v2") settings.unsupported(version_key, "\"gptq_v2\" for an asymmetric grid");
  const int64_t group_size = settings.value("group_size") == -1 ? 0 : settings.size("group_size");
  return {.format = Format::gptq,
          .grid = {settings.bits("bits"), group_size, symmetric},
          .is_gptq_v1 = version != "gptq_v2"};
}

}  // namespace

void write_configs(const Checkpoint& source, const Scheme& scheme, const std::filesystem::path& folder) {
  Json config = *source.json;
  config["tie_word_embeddings"] = source.config.tied;
  if (scheme.format == Format::compressed_tensors) {
    config[section_key] = describe_compressed_tensors(source.config, scheme.grid);
  } else if (scheme.format == Format::gptq) {
    config[section_key] = describe_gptq(scheme);
    write_file(folder / "quantize_config.json", json_document(config[section_key]));
  } else {
    config.erase(section_key);
  }
  write_file(folder / "config.json", json_document(config));
}

Scheme read_scheme(const Checkpoint& checkpoint) {
  if (!checkpoint.is_quantized) {
    refuse("{} holds float weights: give a folder that was quantized to compressed-tensors or gptq",
           quote(checkpoint.folder));
  }
  const std::filesystem::path file = checkpoint.folder / "config.json";
  const Settings settings(checkpoint.json->at(section_key), file);
  const bool is_gptq = settings.one_of("quant_method", {"compressed-tensors", "gptq"}) == "gptq";
  Scheme scheme = is_gptq ? read_gptq(settings) : read_compressed_tensors(settings, checkpoint.config);
  scheme.scale_type = stored_scale_type(scheme.format, checkpoint.type);
  for (const MatrixSpec& layer : block_layers(checkpoint.config, 0)) {
    if (layer.inputs % scheme.group_size(layer) != 0) {
      refuse("{}: groups of {} do not divide the {} inputs of {}: use the config that came with the weights",
             quote(file), scheme.grid.group_size, layer.inputs, layer.name);
    }
  }
  return scheme;
}

}  // namespace vqround
