#include "weights/ggml_types.h"

#include <ggml.h>

#include <algorithm>
#include <cctype>

#include "base/errors.h"

namespace vqround {
namespace {

const ggml_type_traits* traits_of(GgmlType type) {
  if (static_cast<uint32_t>(type) >= GGML_TYPE_COUNT) return nullptr;
  const ggml_type_traits* traits = ggml_get_type_traits(static_cast<ggml_type>(type));
  return traits->blck_size > 0 && traits->type_size > 0 ? traits : nullptr;
}

}  // namespace

std::optional<GgmlLayout> ggml_layout(GgmlType type) {
  const ggml_type_traits* traits = traits_of(type);
  if (traits == nullptr) return std::nullopt;
  std::string name = traits->type_name;
  for (char& letter : name) letter = static_cast<char>(std::toupper(letter));
  return GgmlLayout{name, traits->blck_size, static_cast<int64_t>(traits->type_size),
                    type == GgmlType::f32 || traits->to_float != nullptr};
}

void decode_ggml(GgmlType type, std::span<const std::byte> blocks, std::span<float> weights) {
  const std::optional<GgmlLayout> layout = ggml_layout(type);
  const int64_t count = std::ssize(weights);
  if (!layout || !layout->decodes || count % layout->block_weights != 0 ||
      layout->bytes_for(count) != std::ssize(blocks)) {
    fail("{} bytes of ggml type {} do not decode to {} weights", blocks.size(), static_cast<uint32_t>(type), count);
  }
  if (type == GgmlType::f32) {
    std::ranges::copy(blocks, std::as_writable_bytes(weights).begin());
  } else {
    traits_of(type)->to_float(blocks.data(), weights.data(), count);
  }
}

}  // namespace vqround
