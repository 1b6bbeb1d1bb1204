#include "export/quantization_config.h"

#include <algorithm>
#include <nlohmann/json.hpp>

#include "base/errors.h"
#include "files/file.h"
#include "tokenizer/unicode.h"

namespace vqround {
namespace {

constexpr const char* section_key = "quantization_config";
constexpr const char* integer_layout = "pack-quantized";
constexpr const char* nvfp4_layout = "nvfp4-pack-quantized";

/// What describes NVFP4 weights, beside "dynamic".
Json nvfp4_weights() {
  return {{"num_bits", 4}, {"type", "float"}, {"symmetric", true}, {"strategy", "tensor_group"}, {"group_size", 16}};
}

/// A pattern for the top module that holds the tensor `name`. Loaders rename what lies within such modules, and may put
/// "model." before them.
std::string top_module_pattern(std::string_view name) {
  if (name.starts_with("model.")) name.remove_prefix(6);
  std::string pattern = R"(re:(model\.)?)";
  for (const char c : name.substr(0, name.find('.'))) {
    if (std::isalnum(static_cast<unsigned char>(c)) == 0 && c != '_') pattern += '\\';
    pattern += c;
  }
  return pattern + R"((\.|$))";
}

/// `module`, the name that transformers gives it, and that in the class that loads only the text model of a multimodal
/// one.
std::vector<std::string> in_each_class(const Naming& naming, const std::string& module) {
  constexpr std::string_view nested = "model.language_model.";
  std::vector<std::string> names = {module};
  if (const std::string loaded = naming.loaded_name(module); loaded != module) names.push_back(loaded);
  if (module.starts_with(nested)) names.push_back("model." + names.back().substr(nested.size()));
  return names;
}

/// Where a block's keys serve as its values, vLLM still loads them as a v_proj, and looks that name up in the config.
std::optional<std::string> values_name(const ModelConfig& config, const MatrixSpec& layer) {
  for (const BranchSpec& branch : config.blocks[layer.id.block].branches) {
    const auto* attention = std::get_if<AttentionSpec>(&branch.mixer);
    if (attention != nullptr && attention->key && attention->key == attention->value &&
        attention->key->matrix == layer.id.index) {
      return replace_all(layer.name, ".k_proj", ".v_proj");
    }
  }
  return {};
}

/// All names under which a loader may look for `layer`.
std::vector<std::string> loader_names(const ModelConfig& config, const MatrixSpec& layer) {
  std::vector<std::string> names = in_each_class(config.naming, layer.name);
  if (const auto values = values_name(config, layer))
    std::ranges::move(in_each_class(config.naming, *values), back_inserter(names));
  return names;
}

/// Every linear module that stays float must be listed, even a tied head.
Json ignored_modules(const Checkpoint& source, const GridOptions& grid) {
  const ModelConfig& config = source.config;
  std::vector<std::string> ignored = in_each_class(config.naming, config.head.name);
  const auto add = [&](const std::string& module) {
    if (std::ranges::find(ignored, module) == ignored.end()) ignored.push_back(module);
  };
  for (const TensorSpec& tensor : float_tensors(config)) {
    if (tensor.is_linear)
      std::ranges::for_each(in_each_class(config.naming, tensor.name.substr(0, tensor.name.rfind('.'))), add);
  }
  for (const auto& [name, tensor] : source.passed_through) {
    if (tensor.shape.size() == 2 && !lies_in_decoder(config, name)) add(top_module_pattern(name));
    if (tensor.shape.size() == 2 && lies_in_decoder(config, name) && is_draft_tensor(config, name))
      add(strfmt(R"(re:.*layers\.{}\.)", config.block_count()));
  }
  for (const MatrixId id : grid.float_layers) std::ranges::for_each(loader_names(config, config.matrix(id)), add);
  return ignored;
}

Json describe_compressed_tensors(const Checkpoint& source, const GridOptions& grid) {
  const ModelConfig& config = source.config;
  const auto group = [&](int64_t bits, const Json& targets) -> Json {
    const bool grouped = grid.group_size > 0;
    Json weights = {{"num_bits", bits},
                    {"type", "int"},
                    {"symmetric", grid.symmetric},
                    {"strategy", grouped ? "group" : "channel"},
                    {"group_size", grouped ? Json(grid.group_size) : Json()},
                    {"dynamic", false}};
    if (grid.type == GridType::nvfp4) weights.update(nvfp4_weights());
    return {
        {"targets", targets}, {"input_activations", nullptr}, {"output_activations", nullptr}, {"weights", weights}};
  };
  // A group that names its modules beats the one for all that are Linear.
  // Loaders give the latter to all experts.
  const std::set<int64_t> of_experts = expert_widths(config, grid);
  const int64_t usual = of_experts.empty() || !grid.traits().is_configurable() ? grid.bits : *of_experts.begin();
  Json groups = {{"group_0", group(usual, Json::array({"Linear"}))}};
  std::map<int64_t, Json> names_by_width;
  for (const MatrixSpec& layer : quantized_layers(config, grid)) {
    const int64_t bits = grid.layer_bits.contains(layer.id) ? grid.layer_bits.at(layer.id) : grid.bits;
    if (bits == usual) continue;
    for (const std::string& name : loader_names(config, layer)) names_by_width[bits].push_back(name);
  }
  for (const auto& [bits, names] : names_by_width) groups[strfmt("group_{}", groups.size())] = group(bits, names);
  return {{"quant_method", "compressed-tensors"},
          {"format", grid.type == GridType::nvfp4 ? nvfp4_layout : integer_layout},
          {"quantization_status", "compressed"},
          {"ignore", ignored_modules(source, grid)},
          {"config_groups", groups}};
}

/// The quantized modules by their names within a block, if loaders could not tell them from the tensors. Else null.
Json modules_in_block(const ModelConfig& config) {
  std::set<std::string> modules;
  bool is_needed = false;
  for (const MatrixSpec& layer : all_matrices(config)) {
    const size_t start = strfmt("{}{}.", config.naming.blocks, layer.id.block).size();
    modules.insert(layer.name.substr(start));
    if (const auto values = values_name(config, layer)) {
      modules.insert(values->substr(start));
      is_needed = true;
    }
  }
  return is_needed ? Json::array({modules}) : Json();
}

Json describe_gptq(const ModelConfig& config, const Scheme& scheme) {
  const char* version = scheme.is_gptq_v1 ? "gptq" : "gptq_v2";
  Json section = {{"quant_method", "gptq"},
                  {"bits", scheme.grid.bits},
                  {"group_size", scheme.grid.group_size > 0 ? scheme.grid.group_size : -1},
                  {"desc_act", false},
                  {"sym", scheme.grid.symmetric},
                  {"checkpoint_format", version},
                  {"format", version},
                  {"lm_head", false}};
  if (Json modules = modules_in_block(config); !modules.is_null())
    section["modules_in_block_to_quantize"] = std::move(modules);
  return section;
}

void check_unused(const JsonFields& fields, std::initializer_list<const char*> keys) {
  for (const char* key : keys) {
    if (!fields.at(key).empty() && fields.at(key) != false) fields.wrong(key, "absent");
  }
}

int64_t read_bits(const JsonFields& fields, const char* key) { return fields.one_of(key, {2, 3, 4, 8}); }

GridOptions read_group(const JsonFields& group, bool is_nvfp4) {
  check_unused(group, {"input_activations", "output_activations"});
  const JsonFields weights = group.within("weights");
  weights.one_of("actorder", {nullptr, false, "weight", "static"});
  check_unused(weights, {"dynamic"});
  if (is_nvfp4) {
    const Json expected = nvfp4_weights();
    for (const auto& [key, value] : expected.items()) weights.one_of(key, {value});
    return {.type = GridType::nvfp4};
  }
  weights.one_of("type", {"int"});
  const bool grouped = weights.one_of("strategy", {"group", "channel"}) == "group";
  return {read_bits(weights, "num_bits"), grouped ? weights.size("group_size") : 0, weights.flag("symmetric")};
}

Scheme read_compressed_tensors(const JsonFields& settings, const ModelConfig& config) {
  const bool is_nvfp4 = settings.one_of("format", {integer_layout, nvfp4_layout}) == nvfp4_layout;
  settings.one_of("quantization_status", {"compressed"});
  check_unused(settings, {"kv_cache_scheme", "sparsity_config", "transform_config"});
  const Json& groups = settings.at("config_groups");
  const auto refuse_groups = [&] {
    settings.wrong("config_groups", "one group for all layers, then any that give named layers another width");
  };
  if (!groups.is_object() || groups.empty()) refuse_groups();

  std::map<std::string, MatrixId> ids;
  for (const MatrixSpec& layer : all_matrices(config)) {
    for (const std::string& name : loader_names(config, layer)) ids[name] = layer.id;
  }
  GridOptions grid = read_group(settings.within("config_groups").within(groups.begin().key()), is_nvfp4);
  for (auto other = std::next(groups.begin()); other != groups.end(); ++other) {
    const JsonFields group = settings.within("config_groups").within(other.key());
    if (is_nvfp4 || !group.at("targets").is_array()) refuse_groups();
    const GridOptions own = read_group(group, false);
    if (own.group_size != grid.group_size || own.symmetric != grid.symmetric) refuse_groups();
    for (const Json& name : group.at("targets")) {
      if (!name.is_string() || !ids.contains(name.get<std::string>())) refuse_groups();
      grid.layer_bits[ids.at(name.get<std::string>())] = own.bits;
    }
  }
  for (const Json& name : settings.at("ignore")) {
    if (name.is_string() && ids.contains(name.get<std::string>()))
      grid.float_layers.insert(ids.at(name.get<std::string>()));
  }
  if (quantized_layers(config, grid).empty()) settings.wrong("ignore", "a list that leaves some layer quantized");
  return {Format::compressed_tensors, grid};
}

Scheme read_gptq(const JsonFields& settings, const ModelConfig& config) {
  check_unused(settings, {"dynamic", "lm_head"});
  if (constexpr const char* key = "modules_in_block_to_quantize"; settings.at(key) != modules_in_block(config))
    check_unused(settings, {key});
  const char* version_key = settings.at("checkpoint_format").is_null() ? "format" : "checkpoint_format";
  const Json& version = settings.one_of(version_key, {nullptr, "gptq", "gptq_v2"});
  settings.one_of("format", {nullptr, version});
  const bool symmetric = settings.flag("sym");
  if (!symmetric && version != "gptq_v2") settings.wrong(version_key, "\"gptq_v2\" for an asymmetric grid");
  const int64_t group_size = settings.at("group_size") == -1 ? 0 : settings.size("group_size");
  return {.format = Format::gptq,
          .grid = {read_bits(settings, "bits"), group_size, symmetric},
          .is_gptq_v1 = version != "gptq_v2"};
}

}  // namespace

void write_configs(const Checkpoint& source, const Scheme& scheme, const std::filesystem::path& folder) {
  Json config = source.config.written_as ? *source.config.written_as->json : *source.json;
  config["tie_word_embeddings"] = source.config.tied;
  if (config.contains("text_config")) config["text_config"]["tie_word_embeddings"] = source.config.tied;
  if (scheme.format == Format::compressed_tensors) {
    config[section_key] = describe_compressed_tensors(source, scheme.grid);
  } else if (scheme.format == Format::gptq) {
    config[section_key] = describe_gptq(source.config, scheme);
    write_file(folder / "quantize_config.json", json_document(config[section_key]));
  } else {
    config.erase(section_key);
  }
  write_file(folder / "config.json", json_document(config));
}

Scheme read_scheme(const Checkpoint& checkpoint) {
  if (is_mlx_quantized(*checkpoint.json))
    refuse("{} is in MLX's format, which is not converted: quantize the float model again", quote(checkpoint.folder));
  if (!checkpoint.is_quantized) {
    refuse("{} holds float weights: give a folder that was quantized to compressed-tensors or gptq",
           quote(checkpoint.folder));
  }
  const std::filesystem::path file = checkpoint.folder / "config.json";
  const JsonFields settings(checkpoint.json->at(section_key), strfmt("{} in {}", section_key, quote(file)),
                            "vqround reads only what it writes, so quantize the float model instead");
  const bool is_gptq = settings.one_of("quant_method", {"compressed-tensors", "gptq"}) == "gptq";
  Scheme scheme =
      is_gptq ? read_gptq(settings, checkpoint.config) : read_compressed_tensors(settings, checkpoint.config);
  scheme.scale_type = stored_scale_type(scheme.format, checkpoint.type);
  for (const MatrixId id : scheme.grid.float_layers) {
    const TensorSpec weight = weight_tensor(checkpoint.config.matrix(id));
    if (!is_float(stored_tensor(checkpoint, weight.name, weight.shape).type))
      refuse("{} leaves {} in float, but it holds integers: use the config that came with the weights", quote(file),
             weight.name);
  }
  for (const MatrixSpec& layer : quantized_layers(checkpoint.config, scheme.grid)) {
    if (layer.inputs % scheme.of(layer).group_size(layer) != 0) {
      refuse("{}: groups of {} do not divide the {} inputs of {}: use the config that came with the weights",
             quote(file), scheme.of(layer).grid.group_size, layer.inputs, layer.name);
    }
  }
  return scheme;
}

}  // namespace vqround
