#include "export/format_traits.h"

#include <algorithm>
#include <array>

#include "base/errors.h"

namespace vqround {
namespace {

constexpr auto all_formats = std::to_array<FormatTraits>({
    {.name = "compressed-tensors", .has_one_expert_grid = true},
    {.name = "gptq", .mixes_widths = false, .holds_any_mixer = false, .scale_type = DType::f16},
    {.name = "gguf", .is_gguf = true, .quantizes_embeddings = true, .scale_type = DType::f16},
    {.name = "dequantized", .is_packed = false, .quantizes_embeddings = true, .scale_type = DType::f32},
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

Format native_format(GridType type) { return traits_of(type).is_ggml() ? Format::gguf : Format::compressed_tensors; }

void check_type_format(GridType type, Format format) {
  const FormatTraits& asked = traits_of(format);
  if (traits_of(type).is_configurable() || format == native_format(type) || asked.is_gguf || !asked.is_packed) return;
  refuse("{} cannot hold {} weights: use --format {} or dequantized", asked.name, traits_of(type).name,
         traits_of(type).is_ggml() ? "gguf" : "compressed-tensors, gguf");
}

}  // namespace vqround
