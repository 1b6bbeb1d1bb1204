#include "export/gguf/projector.h"

#include <cmath>
#include <nlohmann/json.hpp>
#include <regex>

#include "base/errors.h"
#include "export/gguf/identity.h"
#include "export/gguf/towers.h"
#include "export/write_tensor.h"
#include "model/load/merging.h"
#include "model/load/tensors.h"
#include "model/spec/layout.h"
#include "tokenizer/tokenizer.h"

namespace vqround {
namespace {

bool is_tower_tensor(const std::string& name) {
  const std::string_view plain = std::string_view(name).substr(name.starts_with("model.") ? 6 : 0);
  const std::string_view module = plain.substr(0, plain.find('.'));
  return module == "vision_tower" || module == "visual" || module == "multi_modal_projector" ||
         module == "embed_vision";
}

/// transformers 5 keeps the image processor's settings within those of the whole processor.
Json processor_settings(const ModelFolder& files) {
  Json settings = Json::object();
  for (const char* name : {"preprocessor_config.json", "processor_config.json"}) {
    const Json own = exists(files / name) ? read_json(files / name) : Json::object();
    if (!own.is_object()) refuse("{} is no JSON object", name);
    settings.update(own);
    if (own.contains("image_processor") && own["image_processor"].is_object()) settings.update(own["image_processor"]);
  }
  return settings;
}

std::vector<float> channel_values(const JsonFields& processor, const char* key, const std::vector<float>& usual) {
  if (!processor.has(key)) return usual;
  const Json& values = processor.at(key);
  const auto is_finite = [](const Json& value) { return value.is_number() && std::isfinite(value.get<float>()); };
  if (!values.is_array() || values.size() != 3 || !std::all_of(values.begin(), values.end(), is_finite))
    processor.wrong(key, "three numbers");
  return values.get<std::vector<float>>();
}

/// Matrices keep their type. llama.cpp takes norms, biases and convolutions only in fp32.
GgufTensor projector_tensor(const std::string& name, const std::function<Tensor()>& make, bool is_fp32) {
  const Tensor values = make();
  const bool is_narrow = values.dim() == 2 && !is_fp32 && values.element_size() == 2;
  const DType type = is_narrow ? stored_type(values.scalar_type()) : DType::f32;
  const GgmlType id = type == DType::f32 ? GgmlType::f32 : type == DType::f16 ? GgmlType::f16 : GgmlType::bf16;
  return {name, id, values.dim() > 0 ? values.sizes().vec() : std::vector<int64_t>{1},
          values.numel() * element_size(type), [=](FileWriter& file) { write_tensor(file, make(), type); }};
}

GgufTensor separator_tensor(const Checkpoint& source, const std::string& token) {
  const Tokenizer tokenizer = Tokenizer::load(source.files());
  const std::vector<Token>& tokens = tokenizer.vocabulary().tokens;
  const int64_t id = std::ranges::find(tokens, token, &Token::text) - tokens.begin();
  if (id >= std::min<int64_t>(std::ssize(tokens), source.config.vocabulary)) refuse("the tokenizer lacks {}", token);
  const Tensor rows = merged_linear(source, weight_tensor(source.config.embedding).name)->rows(id, 1, at::kFloat);
  return projector_tensor("v.token_embd.img_break", [=] { return rows[0]; }, true);
}

void add_tower_tensors(Projector& projector, const Checkpoint& source, const std::vector<TowerRule>& rules) {
  constexpr size_t longest_name = 256;  // std::regex takes stack for each character.
  for (const TowerRule& rule : rules) {
    const std::regex pattern(R"((?:model\.)?)" + rule.pattern);
    for (const auto& [name, stored] : source.passed_through) {
      std::smatch match;
      if (name.size() > longest_name || !std::regex_match(name, match, pattern)) continue;
      projector.read_names.insert(name);
      if (rule.name.empty()) continue;
      if (!is_float(stored.type)) refuse("{} holds integers", quote(name));
      const auto make = [values = as_tensor(stored), change = rule.change] { return change ? change(values) : values; };
      try {
        projector.tensors.push_back(projector_tensor(match.format(rule.name), make, rule.is_fp32));
      } catch (const c10::Error&) {
        refuse("the shape of {} does not fit config.json", quote(name));
      }
    }
  }
  for (const auto& [name, stored] : source.passed_through) {
    if (is_tower_tensor(name) && !projector.read_names.contains(name))
      refuse("its tensor {} is not known", quote(name));
  }
}

}  // namespace

void Projector::write(const std::filesystem::path& folder) const {
  if (!tensors.empty()) write_gguf(folder / file_name, keys, tensors);
}

Projector describe_projector(const Checkpoint& source) try {
  if (std::ranges::none_of(source.passed_through, is_tower_tensor, &StoredTensors::value_type::first)) return {};
  const Json settings = processor_settings(source.files());
  const JsonFields processor(settings, "the image processor's config", "use the one that came with the weights");
  const Tower tower = describe_tower(source, processor);
  Projector projector;
  add_tower_tensors(projector, source, tower.rules);
  if (!tower.separator_token.empty()) projector.tensors.push_back(separator_tensor(source, tower.separator_token));

  const auto has = [&](GgmlType type) { return std::ranges::count(projector.tensors, type, &GgufTensor::type) > 0; };
  const auto [label, file_type] = has(GgmlType::bf16)  ? std::pair("BF16", 32U)
                                  : has(GgmlType::f16) ? std::pair("F16", 1U)
                                                       : std::pair("F32", 0U);
  projector.file_name = strfmt("mmproj-{}-{}.gguf", conventional_name(source), label);
  projector.keys = {{"general.architecture", std::string("clip")},
                    {"general.type", std::string("mmproj")},
                    {"general.name", source_name(source)},
                    {"general.file_type", file_type},
                    {"clip.has_vision_encoder", true},
                    {"clip.vision.projection_dim", static_cast<uint32_t>(source.config.hidden)},
                    {"clip.vision.image_mean", channel_values(processor, "image_mean", tower.usual_mean)},
                    {"clip.vision.image_std", channel_values(processor, "image_std", tower.usual_deviation)}};
  projector.keys.insert(projector.keys.end(), tower.keys.begin(), tower.keys.end());
  return projector;
} catch (const InputError& error) {
  Projector none;
  none.obstacle = error.what();
  return none;
}

}  // namespace vqround
