#pragma once

#include "model/gguf/source.h"
#include "model/spec/config.h"

// A family is one file in model/families/. The file NAME.cpp defines `std::vector<Family> NAME_families()`, and the
// build lists it by itself.

namespace vqround {

struct Family {
  std::string_view type;  ///< `model_type` in config.json.
  /// Describes the model of a config. The names of the decoder's modules start with `prefix`.
  ModelConfig (*read)(const JsonFields& fields, const std::string& prefix);
  /// The `general.architecture` of the GGUF files that are read as this family, if any are.
  std::string_view gguf_architecture = {};
  /// Describes the model that llama.cpp makes of such a file. read_gguf_model() sees to tying and to biases.
  ModelConfig (*read_gguf)(GgufSource& gguf) = nullptr;
  /// Whether those files have experts. Nothing if they may or may not.
  std::optional<bool> gguf_has_experts = false;
};

/// Of all files in model/families/.
std::vector<Family> all_families();

/// The prefix of a decoder that stands by itself.
constexpr const char* usual_prefix = "model.";

/// Reads `fields` as a model of `type`. Throws InputError, with the nearest known types, if no family has it.
ModelConfig read_family(const JsonFields& fields, std::string_view type, const std::string& prefix);

/// The decoder inside a multimodal model, whose config is `fields`. `read` describes it from its text_config.
/// The head is `usually_tied` if neither config says.
ModelConfig read_text_model(const JsonFields& fields, decltype(Family::read) read, bool usually_tied);

Activation read_activation(const JsonFields& fields, std::string_view key, const std::string& fallback);

/// Whether each of `blocks` blocks is of `kind` and has no full attention, by the config's layer_types. Nothing if it
/// has none.
std::optional<std::vector<bool>> read_layer_types(const JsonFields& fields, int64_t blocks,
                                                  const std::string& kind = "sliding_attention");

}  // namespace vqround
