#include "model/load/encoded.h"

#include <algorithm>
#include <nlohmann/json.hpp>

#include "base/division.h"
#include "base/errors.h"
#include "model/load/views.h"

namespace vqround {
namespace {

constexpr const char* quantization_key = "quantization_config";
constexpr int64_t mxfp4_block = 32;

void read_block_size(const JsonFields& fields, const char* key, SourceEncoding& encoding) {
  if (!fields.has(key)) return;
  const std::vector<double> sizes = fields.numbers(key, 2);
  if (std::ranges::any_of(sizes, [](double size) { return size < 1 || size > 1 << 24; }))
    fields.wrong(key, "the rows and the columns of a block");
  encoding.block_rows = static_cast<int64_t>(sizes[0]);
  encoding.block_columns = static_cast<int64_t>(sizes[1]);
}

/// compressed-tensors describes each group of layers on its own.
std::optional<SourceEncoding> encoding_of_groups(const JsonFields& section) {
  const JsonFields groups = section.within("config_groups");
  if (groups.json().empty() || !section.at("transform_config").empty()) return {};
  SourceEncoding encoding = {"FP8"};
  for (const auto& entry : groups.json().items()) {
    const JsonFields weights = groups.within(entry.key()).within("weights");
    const bool is_mxfp4 = weights.at("num_bits") == 4 && weights.at("group_size") == mxfp4_block;
    if (weights.at("type") != "float" || (weights.at("num_bits") != 8 && !is_mxfp4)) return {};
    if (is_mxfp4) encoding.name = "MXFP4";
    read_block_size(weights, "block_structure", encoding);
  }
  return encoding;
}

/// The name of the table that `name` is a shard of, or else `name`.
std::string table_of(const std::string& name) {
  const size_t at = name.rfind(".shard_");
  return at == std::string::npos ? name
                                 : name.substr(0, at) + name.substr(std::min(name.find('.', at + 1), name.size()));
}

/// The name of the scales of the codes `name`, or an empty one. Each writer has its own way.
std::string scales_of(const std::string& name, const StoredTensors& stored) {
  const auto with_ending = [&](std::string_view own, const char* other) {
    return name.ends_with(own) ? name.substr(0, name.size() - own.size()) + other : "";
  };
  for (const std::string& candidate :
       {name + "_scale_inv", name + "_scale", table_of(name) + "_scale", with_ending(".weight", ".scale"),
        with_ending("_packed", "_scale"), with_ending("_blocks", "_scales")}) {
    if (stored.contains(candidate)) return candidate;
  }
  return "";
}

/// The size of the blocks of which `count` cover `size` values, or 0 if there is none. `stated` is the config's.
int64_t block_size(int64_t size, int64_t count, int64_t stated) {
  if (count == 0 || size == 0) return 0;
  if (stated > 0 && ceil_div(size, stated) == count) return stated;
  return size % count == 0 ? size / count : 0;
}

StoredTensor encoded_tensor(const std::string& name, StoredTensor codes, StoredTensor scales,
                            const SourceEncoding& source, DType type) {
  const auto refuse_pair = [&, shape = codes.shape, of_scales = scales.shape] {
    refuse("{}: tensor {} is {}, which its scales {} do not fit: fetch the model again", quote(codes.file), quote(name),
           shape_text(shape), shape_text(of_scales));
  };
  if (name.ends_with("_blocks") && codes.shape.size() == 4)
    codes.shape = {codes.shape[0], codes.shape[1], codes.shape[2] * codes.shape[3]};
  if (codes.shape.size() < 2 || codes.shape.size() > 3 || !codes.strides.empty() || !scales.strides.empty())
    refuse_pair();
  StoredTensor tensor = {type, codes.shape, {}, {}, codes.file};
  const bool is_fp4 = codes.type != DType::f8_e4m3;
  if (is_fp4) tensor.shape.back() *= 2;

  // Both become stacks. A single scale, or one for each row, may lack dimensions.
  const bool is_stack = codes.shape.size() == 3;
  if (!is_stack) codes.shape.insert(codes.shape.begin(), 1);
  if (!is_stack || scales.shape.empty()) scales.shape.insert(scales.shape.begin(), 1);
  if (scales.shape.size() < 3) scales.shape.resize(3, 1);
  if (scales.shape.size() > 3 || scales.shape[0] != codes.shape[0]) refuse_pair();
  const Encoding encoding = {
      codes, scales, block_size(codes.shape[1], scales.shape[1], is_fp4 ? 1 : source.block_rows),
      block_size(tensor.shape.back(), scales.shape[2], is_fp4 ? mxfp4_block : source.block_columns)};
  if (encoding.block_rows == 0 || encoding.block_columns == 0 || !(is_float(scales.type) || scales.type == DType::u8) ||
      (is_fp4 && !encoding.is_mxfp4()))
    refuse_pair();
  tensor.encoding = std::make_shared<const Encoding>(encoding);
  return tensor;
}

bool scales_activations(const std::string& name) {
  return std::ranges::any_of(std::array{"input_scale", "input_scale_ub", "activation_scale", ".q_scale", ".k_scale",
                                        ".v_scale", ".kv_scale", ".prob_scale"},
                             [&](const char* ending) { return name.ends_with(ending); });
}

}  // namespace

const Json& quantization_section(const Json& config) {
  static const Json none;
  if (config.contains(quantization_key) && !config[quantization_key].is_null()) return config[quantization_key];
  return config.contains("text_config") ? quantization_section(config["text_config"]) : none;
}

void add_modelopt_section(Json& config, const std::filesystem::path& folder) {
  const std::filesystem::path file = folder / "hf_quant_config.json";
  if (!quantization_section(config).is_null() || !exists(file)) return;
  const Json stated = read_json(file);
  const JsonFields fields(stated, quote(file), "use the file that came with the weights");
  const Json algorithm = fields.within("quantization").at("quant_algo");
  if (!algorithm.is_null()) config[quantization_key] = {{"quant_method", "modelopt"}, {"quant_algo", algorithm}};
}

std::optional<SourceEncoding> source_encoding(const Json& config, const std::string& origin) {
  if (!quantization_section(config).is_object()) return {};
  const JsonFields section(quantization_section(config), strfmt("{} in {}", quantization_key, origin),
                           "use the config.json that came with the weights");
  const Json& method = section.at("quant_method");
  if (method == "mxfp4") return SourceEncoding{.name = "MXFP4", .has_mxfp4_experts = true};
  if (method == "compressed-tensors") return encoding_of_groups(section);
  if (method != "fp8" && method != "fbgemm_fp8" && !(method == "modelopt" && section.at("quant_algo") == "FP8"))
    return {};
  const bool has_fp4 = section.at("expert_dtype") == "fp4" || config.value("expert_dtype", Json()) == "fp4";
  SourceEncoding encoding = {.name = has_fp4 ? "FP8 and MXFP4" : "FP8", .has_mxfp4_experts = has_fp4};
  read_block_size(section, "weight_block_size", encoding);
  return encoding;
}

Json decoded_config(Json config) {
  for (const char* key : {quantization_key, "expert_dtype"}) config.erase(key);
  if (config.contains("text_config") && config["text_config"].is_object())
    config["text_config"] = decoded_config(config["text_config"]);
  return config;
}

StoredTensors with_encodings(StoredTensors stored, const SourceEncoding& encoding, DType type) {
  StoredTensors decoded;
  std::vector<std::string> used;
  for (const auto& [name, codes] : stored) {
    if (scales_activations(name)) used.push_back(name);
    if (codes.type != DType::f8_e4m3 && codes.type != DType::u8 && codes.type != DType::i8) continue;
    const std::string scales = scales_of(name, stored);
    if (scales.empty() && codes.type == DType::f8_e4m3)
      refuse("{}: tensor {} is FP8, but has no scales: fetch the model again", quote(codes.file), quote(name));
    if (scales.empty()) continue;
    const bool has_suffix = name.ends_with("_blocks") || name.ends_with("_packed");
    decoded[has_suffix ? name.substr(0, name.rfind('_')) : name] =
        encoded_tensor(name, codes, stored.at(scales), encoding, type);
    used.insert(used.end(), {name, scales});
  }
  for (const std::string& name : used) stored.erase(name);
  decoded.merge(stored);
  return decoded;
}

StoredTensors with_joined_shards(StoredTensors stored) {
  std::vector<std::string> tables;
  for (const auto& [name, tensor] : stored) {
    if (name.ends_with(".shard_0.weight") && tensor.shape.size() == 2) tables.push_back(table_of(name));
  }
  for (const std::string& table : tables) {
    const StoredTensor first = stored.at(shard_name(table, 0));
    StoredTensor whole = {first.type, {0, first.shape[1]}, {}, {}, first.file};
    while (auto shard = stored.extract(shard_name(table, whole.shards.size()))) {
      const std::vector<int64_t>& shape = shard.mapped().shape;
      check_shape(shard.mapped(), shard.key(), {shape.empty() ? 1 : shape[0], first.shape[1]});
      whole.shape[0] += shape[0];
      whole.shards.push_back(std::move(shard.mapped()));
    }
    stored[table] = std::move(whole);
  }
  return stored;
}

std::string shard_name(const std::string& name, size_t shard) {
  return strfmt("{}.shard_{}.weight", name.substr(0, name.rfind('.')), shard);
}

}  // namespace vqround
