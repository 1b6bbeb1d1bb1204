#pragma once

#include <array>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "files/json.h"

namespace vqround {

/// A block's projections, in the order in which they run.
enum class Role { query, key, value, output, gate, up, down };
constexpr size_t role_count = 7;

/// One projection of one block.
struct MatrixId {
  int64_t block = 0;
  Role role = Role::query;
  auto operator<=>(const MatrixId&) const = default;
};

/// What a checkpoint calls its modules. All but `base` are relative to it, and a block's to `blocks`.N.
struct ModuleNames {
  std::string_view base, embedding, final_norm, blocks, attention_norm, mlp_norm;
  std::array<std::string_view, role_count> projections;
};

/// Rotary positions. A `factor` above 1 slows all frequencies, or with `llama3` only the low ones.
struct Rope {
  double theta = 10000;
  double factor = 1;
  struct Llama3 {
    double low_frequency_factor, high_frequency_factor;
    int64_t original_positions;
  };
  std::optional<Llama3> llama3;
};

enum class NormKind { rms, layer };
enum class Activation { silu, relu, gelu };

/// All that tells one decoder from another.
struct ModelConfig {
  std::string family;  ///< `model_type` in config.json.
  ModuleNames names;

  int64_t vocabulary = 0;
  int64_t embedding = 0;  ///< Differs from `hidden` where projections lead in and out, as in OPT-350m.
  int64_t hidden = 0;
  int64_t intermediate = 0;
  int64_t blocks = 0;
  int64_t heads = 0;
  int64_t kv_heads = 0;
  int64_t head_size = 0;
  int64_t positions = 0;  ///< The longest window.

  NormKind norm = NormKind::rms;
  double norm_epsilon = 1e-5;
  bool norm_has_weights = true;
  bool norm_first = true;  ///< Before each half of a block, not after it.
  bool final_norm = true;
  bool qk_norm = false;
  std::optional<Rope> rope;  ///< Without it, positions are learned.
  Activation activation = Activation::silu;
  bool gated = true;
  bool qkv_bias = false;
  bool output_bias = false;
  bool mlp_bias = false;
  bool tied = false;
  std::vector<int64_t> attention_windows;  ///< For each block, how far back a token sees; 0 is all the way.
};

/// Reads a Hugging Face config.json; `origin` names it in messages. Throws InputError for an architecture,
/// rope type or activation that is not supported, and for sizes that make no model.
ModelConfig parse_config(const Json& json, std::string_view origin);

/// The angle per position of each of a head's `head_size` / 2 pairs.
std::vector<double> rope_frequencies(const Rope& rope, int64_t head_size);

}  // namespace vqround
