#pragma once

#include <array>
#include <string_view>

#include "base/strings.h"
#include "kernels/grid_type.h"

namespace vqround {

/// One of the mixes of types that llama-quantize offers. To vqround, its name only stands for the size of that file.
struct NamedMix {
  std::string_view name;
  GridType base;       ///< The type of most matrices.
  uint32_t file_type;  ///< llama.cpp's number for it.

  bool is_iq() const { return name.starts_with("IQ"); }
};

constexpr auto named_mixes = std::to_array<NamedMix>({
    {"IQ1_S", GridType::iq1_s, 24},     {"IQ1_M", GridType::iq1_m, 31},   {"IQ2_XXS", GridType::iq2_xxs, 19},
    {"IQ2_XS", GridType::iq2_xs, 20},   {"IQ2_S", GridType::iq2_xs, 28},  {"IQ2_M", GridType::iq2_s, 29},
    {"IQ3_XXS", GridType::iq3_xxs, 23}, {"IQ3_XS", GridType::iq3_s, 22},  {"IQ3_S", GridType::iq3_s, 26},
    {"IQ3_M", GridType::iq3_s, 27},     {"IQ4_XS", GridType::iq4_xs, 30}, {"IQ4_NL", GridType::iq4_nl, 25},
    {"Q2_K_S", GridType::q2_k, 21},     {"Q2_K", GridType::q2_k, 10},     {"Q3_K_S", GridType::q3_k, 11},
    {"Q3_K_M", GridType::q3_k, 12},     {"Q3_K_L", GridType::q3_k, 13},   {"Q4_K_S", GridType::q4_k, 14},
    {"Q4_K_M", GridType::q4_k, 15},     {"Q5_K_S", GridType::q5_k, 16},   {"Q5_K_M", GridType::q5_k, 17},
    {"Q6_K", GridType::q6_k, 18},
});

/// The mix of that name, in any letter case.
inline std::optional<NamedMix> find_named_mix(std::string_view name) {
  for (const NamedMix& mix : named_mixes) {
    if (ascii_lower(mix.name) == ascii_lower(name)) return mix;
  }
  return std::nullopt;
}

}  // namespace vqround
