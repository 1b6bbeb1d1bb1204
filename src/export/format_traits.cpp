#include "export/format_traits.h"

#include <algorithm>
#include <array>

#include "base/errors.h"

namespace vqround {
namespace {

constexpr auto all_formats = std::to_array<FormatTraits>({
    {.name = "compressed-tensors", .has_one_expert_grid = true},
    {.name = "gptq", .mixes_widths = false, .holds_any_mixer = false, .scale_type = DType::f16},
    {.name = "gguf",
     .is_gguf = true,
     .quantizes_embeddings = true,
     .is_for_one_runtime = true,
     .scale_type = DType::f16},
    {.name = "dequantized", .is_packed = false, .quantizes_embeddings = true, .scale_type = DType::f32},
    {.name = "mlx", .quantizes_embeddings = true, .is_for_one_runtime = true},
});

}  // namespace

const FormatTraits& traits_of(Format format) { return all_formats.at(static_cast<size_t>(format)); }

const std::vector<std::string>& format_names() {
  static const std::vector<std::string> names = [] {
    std::vector<std::string> all(all_formats.size());
    std::ranges::transform(all_formats, all.begin(), &FormatTraits::name);
    return all;
  }();
  return names;
}

Format native_format(GridType type) {
  return traits_of(type).is_ggml()     ? Format::gguf
         : traits_of(type).is_affine() ? Format::mlx
                                       : Format::compressed_tensors;
}

void check_type_format(GridType type, Format format) {
  const FormatTraits& asked = traits_of(format);
  const GridTraits& traits = traits_of(type);
  // Only the types that compressed-tensors holds fit other formats too.
  const bool fits_too = native_format(type) == Format::compressed_tensors && format != Format::mlx &&
                        (traits.is_configurable() || asked.is_gguf);
  if (format == native_format(type) || fits_too || !asked.is_packed) return;
  if (format == Format::mlx && traits.is_configurable())
    refuse("mlx has a grid of its own: quantize the float model with --format mlx, and without --type");
  refuse("{} cannot hold {} weights: use --format {}{} or dequantized", asked.name, traits.name,
         traits_of(native_format(type)).name, traits.has_matrix_scale() ? ", gguf" : "");
}

}  // namespace vqround
