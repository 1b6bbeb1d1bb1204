#pragma once

#include <array>
#include <string_view>

#include "kernels/grid_type.h"

namespace vqround {

/// One of the mixes of types that llama-quantize offers. To vqround, its name only stands for the size of that file.
struct NamedMix {
  std::string_view name;
  GridType base;  ///< The type of most matrices.

  bool is_iq() const { return name.starts_with("IQ"); }
};

constexpr std::array<NamedMix, 21> named_mixes = {{
    {"IQ1_S", GridType::iq1_s},     {"IQ1_M", GridType::iq1_m},   {"IQ2_XXS", GridType::iq2_xxs},
    {"IQ2_XS", GridType::iq2_xs},   {"IQ2_S", GridType::iq2_xs},  {"IQ2_M", GridType::iq2_s},
    {"IQ3_XXS", GridType::iq3_xxs}, {"IQ3_XS", GridType::iq3_s},  {"IQ3_S", GridType::iq3_s},
    {"IQ3_M", GridType::iq3_s},     {"IQ4_XS", GridType::iq4_xs}, {"IQ4_NL", GridType::iq4_nl},
    {"Q2_K_S", GridType::q2_k},     {"Q2_K", GridType::q2_k},     {"Q3_K_S", GridType::q3_k},
    {"Q3_K_M", GridType::q3_k},     {"Q3_K_L", GridType::q3_k},   {"Q4_K_S", GridType::q4_k},
    {"Q4_K_M", GridType::q4_k},     {"Q5_K_S", GridType::q5_k},   {"Q5_K_M", GridType::q5_k},
}};

}  // namespace vqround
